/* What the flash files count. `stats` and /metrics follow from this table. */
#pragma once
#include "base/counters.h"

/* X(constant, name, kind, help) */
#define FLASH_FIGURES(X)                                                                           \
    X(LIMIT_BYTES, "flash_limit_bytes", GAUGE, "Size of the flash files")                          \
    X(BYTES, "flash_bytes", GAUGE, "Bytes of the records in use on flash")                         \
    X(ITEMS, "flash_items", GAUGE, "Values on flash")                                              \
    X(DEAD_BYTES, "flash_dead_bytes", GAUGE, "Bytes of outdated records in regions in use")        \
    X(REGIONS_FREE, "flash_regions_free", GAUGE, "Regions that hold nothing")                      \
    X(REGIONS_USED, "flash_regions_used", GAUGE, "Regions in use")                                 \
    X(FILES_FAILING, "flash_files_failing", GAUGE, "Flash files that are hung, full or failing")   \
    X(BUFFER_BYTES, "flash_buffer_bytes", GAUGE, "Memory in write buffers")                        \
    X(READS_PENDING, "flash_reads_pending", GAUGE, "Reads from flash that are under way")          \
    X(READS, "flash_reads", TOTAL, "Values read from flash")                                       \
    X(READS_COALESCED, "flash_reads_coalesced", TOTAL, "Requests that joined a read under way")    \
    X(READS_DIRECT, "flash_reads_direct", TOTAL, "Reads that went past the page cache")            \
    X(READS_BY_THREAD, "flash_reads_by_thread", TOTAL, "Reads that were handed to a thread")       \
    X(READ_BYTES, "flash_read_bytes", TOTAL, "Bytes read from flash for requests")                 \
    X(READ_TIME_US, "flash_read_time_us", TOTAL, "Microseconds that those reads took")             \
    X(WRITES, "flash_writes", TOTAL, "Values written to flash, rescues included")                  \
    X(WRITTEN_BYTES, "flash_written_bytes", TOTAL, "Bytes written to flash")                       \
    X(RESCUES, "flash_rescues", TOTAL, "Values written again so that a region could be reused")    \
    X(EVICTIONS, "flash_evictions", TOTAL, "Values evicted so that a region could be reused")      \
    X(EVICTED_BYTES, "flash_evicted_bytes", TOTAL, "Bytes of those values' records")               \
    X(REGIONS_OPENED, "flash_regions_opened", TOTAL, "Regions that writing has begun in")          \
    X(REGIONS_EVICTED, "flash_regions_evicted", TOTAL, "Regions emptied because flash was full")   \
    X(REGIONS_FREED, "flash_regions_freed", TOTAL, "Regions that have become free")                \
    X(DAMAGED, "flash_damaged", TOTAL, "Records that were damaged or cut off")                     \
    X(READ_ERRORS, "flash_read_errors", TOTAL, "Reads from flash that the system refused")         \
    X(WRITE_ERRORS, "flash_write_errors", TOTAL, "Writes to flash that the system refused")        \
    X(TIMEOUTS, "flash_timeouts", TOTAL, "Reads and writes given up because the disk hung")        \
    X(FILE_ERRORS, "flash_file_errors", TOTAL, "Times that a file was shortened or removed")

enum flash_figure {
#define X(constant, name, kind, help) FLASH_##constant,
    FLASH_FIGURES(X)
#undef X
        FLASH_FIGURE_COUNT
};
enum { FLASH_READ_TIME_BUCKETS = 14 };

struct flash_figures {
    uint64_t values[FLASH_FIGURE_COUNT];
    uint64_t read_times[FLASH_READ_TIME_BUCKETS];
};

extern const struct counter_info flash_figure_info[FLASH_FIGURE_COUNT];
/* Each bucket's upper bound in microseconds. The last is INT64_MAX. */
extern const int64_t flash_read_time_bounds[FLASH_READ_TIME_BUCKETS];
