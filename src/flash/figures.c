#include "flash/figures.h"

const struct counter_info flash_figure_info[FLASH_FIGURE_COUNT] = {
#define X(constant, name, kind, help) {name, COUNTER_##kind, help},
    FLASH_FIGURES(X)
#undef X
};

const int64_t flash_read_time_bounds[FLASH_READ_TIME_BUCKETS] = {
    25, 50, 100, 250, 500, 1000, 2500, 5000, 10000, 25000, 100000, 250000, 1000000, INT64_MAX,
};
