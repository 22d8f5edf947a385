/* The owner's reads and writes. Each file has a thread that carries out its jobs in order, and
 * looks before each whether the file is still there and whole. */
#pragma once
#include "flash/state.h"

enum job_kind {
    JOB_WRITE,
    JOB_READ,
    JOB_CHECK, /* nothing but that look */
};

enum { JOB_RECORDS_MOST = 512 };

struct disk_job {
    struct disk_task task;
    struct list link; /* in its file's jobs */
    enum job_kind kind;
    struct flash_file *file;
    struct region *region; /* NULL for the file's header */
    uint32_t offset;       /* in the region */
    char *data;
    size_t length, capacity;

    /* The thread sets these. */
    int failure;         /* an errno, or 0 */
    uint64_t size_found; /* of the file, if that was too short; otherwise UINT64_MAX */
    bool found_removed;
    _Atomic bool ended;

    /* For a write buffer: where each record was rescued from, or FLASH_NOWHERE. */
    bool has_rescues;
    size_t record_count;
    uint64_t origins[JOB_RECORDS_MOST];
};

/* Its memory is a standing charge on the reserve. NULL if the allocator refuses. */
struct disk_job *job_create(struct flash_file *file, enum job_kind kind, struct region *region,
                            uint32_t offset, size_t capacity);
void job_start(struct disk_job *job);
/* Takes the file's oldest job off its list if that has ended, or returns NULL. */
struct disk_job *job_take_ended(struct flash_file *file);
/* Accepts NULL. */
void job_destroy(struct disk_job *job);

/* These wait for the disk, and return 0 or an errno. The end of the file is ENODATA. */
int disk_write(int descriptor, const char *data, size_t length, uint64_t position);
int disk_read(int descriptor, char *data, size_t length, uint64_t position);
