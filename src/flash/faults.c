#include "flash/faults.h"

#include "base/clock.h"
#include "base/log.h"

enum { QUIET_MILLISECONDS = 60000 };

static const struct {
    enum flash_figure figure;
    const char *what, *consequence;
} faults[FAULTS] = {
    [FAULT_DAMAGED] = {FLASH_DAMAGED, "is damaged", "the values affected are misses"},
    [FAULT_SHORTENED] = {FLASH_FILE_ERRORS, "has been shortened", "the values cut off are misses"},
    [FAULT_REMOVED] = {FLASH_FILE_ERRORS, "has been removed",
                       "its values are misses, and it is out of use until a restart"},
    [FAULT_READ] = {FLASH_READ_ERRORS, "cannot be read", "the values affected are misses"},
    [FAULT_WRITE] = {FLASH_WRITE_ERRORS, "cannot be written",
                     "values stay in memory, or are evicted, until it can"},
    [FAULT_NO_SPACE] = {FLASH_WRITE_ERRORS, "cannot grow",
                        "only the part written so far is used until it can"},
    [FAULT_HUNG] = {FLASH_TIMEOUTS, "has not answered within flash_timeout",
                    "going on from memory until it does"},
};

void fault_report(struct flash_file *file, enum fault fault, int cause) {
    flash_count(file->flash, faults[fault].figure, 1);
    int64_t now = clock_now();
    int64_t quiet_until = file->quiet_until[fault];
    if (now < quiet_until || !atomic_compare_exchange_strong(
                                 &file->quiet_until[fault], &quiet_until, now + QUIET_MILLISECONDS))
        return;
    log_line(LOG_ALWAYS, "the flash file %s %s%s%s; %s", file->path, faults[fault].what,
             cause ? ": " : "", cause ? strerror(cause) : "", faults[fault].consequence);
}
