/* The inside of `struct flash`, for the files of this folder. Fields belong to the owner's thread,
 * unless they are atomic or never change after flash_open. */
#pragma once
#include <pthread.h>

#include "flash/flash.h"
#include "flash/threads.h"

enum { DISK_PAGE = 4096, FILE_HEADER_SIZE = DISK_PAGE, READ_STRIPES = 256 };

enum region_state {
    REGION_FREE,
    REGION_OPEN,   /* records are being added to it */
    REGION_CLOSED, /* it becomes free when the owner holds none of its records */
};

struct region {
    /* Which opening of a region this is, counted over all files. 0 while it is free, or once its
     * records are *lost*: they cannot be trusted, and the owner is to sweep them away. */
    _Atomic uint64_t serial;
    _Atomic uint32_t held_records, held_bytes;
    _Atomic uint32_t used; /* bytes, those still in write buffers included */
    uint32_t pending;      /* its jobs that are not finished */
    _Atomic(enum region_state) state;
    int64_t opened_at;
    struct flash_file *file;
};

enum fault {
    FAULT_DAMAGED,
    FAULT_SHORTENED,
    FAULT_REMOVED,
    FAULT_READ,
    FAULT_WRITE,
    FAULT_NO_SPACE,
    FAULT_HUNG,
    FAULTS,
};

struct flash_file {
    struct flash *flash;
    char *path;
    int descriptor;
    int direct_descriptor; /* see direct.h */
    uint64_t size;
    struct region *regions;
    uint32_t region_count;
    struct disk_threads *job_thread, *read_threads;

    uint64_t seal; /* that its header had when it was opened, or 0 */
    uint64_t size_at_open;
    bool resumed;
    struct list jobs;    /* given to its thread and not finished, the oldest first */
    int64_t progress_us; /* when its thread last ended a job, or was given one while idle */
    int64_t check_at, grow_again_at;
    _Atomic int64_t resume_writes_at; /* after a failed write; otherwise 0 */
    _Atomic uint32_t usable_regions;  /* fewer than all while the file system is full */
    _Atomic bool removed, hung;
    _Atomic unsigned hung_reads;
    _Atomic int64_t quiet_until[FAULTS];
};

/* The region that is being emptied. */
struct reuse {
    struct region *region; /* NULL if there is none */
    bool keeps_all;        /* or else only what has been read */
    bool reading;          /* a job is fetching the next chunk */
    struct disk_job *chunk;
    uint32_t offset;   /* of the next record to look at */
    uint32_t promised; /* bytes of the open region that are set aside for its rescues */
};

struct read_stripe {
    pthread_mutex_t lock;
    struct list reads;
};

struct flash {
    struct flash_owner owner;
    struct flash_file *files;
    size_t file_count;
    uint32_t region_size;
    size_t buffer_limit;
    int64_t timeout;
    uint64_t salt; /* of every checksum; a new one unless the files are resumed */
    int descriptor;

    bool begun, sealed;
    int64_t now;
    uint64_t last_serial;
    uint64_t writes_undone;
    size_t free_regions; /* that can be written, when they were last counted */
    struct region *open;
    struct disk_job *filling; /* the write buffer that records are being added to */
    bool may_need_reuse;      /* the free regions have not been counted since the last change */
    bool full;                /* the last region to be reused had to evict */
    uint64_t rescue_credit;   /* bytes that may be rescued while the files are full */
    struct reuse reuse;

    _Atomic uint64_t figures[FLASH_FIGURE_COUNT];
    _Atomic uint64_t read_times[FLASH_READ_TIME_BUCKETS];
    struct read_stripe read_stripes[READ_STRIPES];
};

#define EACH_FILE(file, flash)                                                                     \
    for (struct flash_file * (file) = (flash)->files;                                              \
         (file) < (flash)->files + (flash)->file_count; (file)++)
#define EACH_REGION(region, file)                                                                  \
    for (struct region * (region) = (file)->regions;                                               \
         (region) < (file)->regions + (file)->region_count; (region)++)

/* Any thread. A gauge goes down by adding a negated amount. */
static inline void flash_count(struct flash *flash, enum flash_figure which, uint64_t amount) {
    atomic_fetch_add_explicit(&flash->figures[which], amount, memory_order_relaxed);
}

static inline bool file_takes_writes(const struct flash_file *file) {
    return !file->removed && !file->hung && !file->resume_writes_at;
}
