#include "base/counters.h"

#include <stdlib.h>
#include <string.h>

_Thread_local unsigned counters_row;

bool counters_init(struct counters *counters, size_t count, unsigned rows) {
    size_t row_bytes = (count * sizeof(uint64_t) + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    void *values = aligned_alloc(CACHE_LINE, row_bytes * (rows + 1));
    if (!values)
        return false;
    memset(values, 0, row_bytes * (rows + 1));
    *counters = (struct counters){values, row_bytes / sizeof(uint64_t), rows};
    return true;
}

void counters_destroy(struct counters *counters) {
    free((void *)counters->values);
}

/* A gauge may go up in one row and down in another. The rows are not read at the same instant, so
 * their sum can be below zero for a moment. */
static uint64_t not_negative(uint64_t sum) {
    return sum > INT64_MAX ? 0 : sum;
}

static _Atomic uint64_t *cell(const struct counters *counters, unsigned row, unsigned which) {
    return &counters->values[row * counters->stride + which];
}

uint64_t counters_since_start(const struct counters *counters, unsigned which) {
    uint64_t sum = 0;
    for (unsigned row = 0; row < counters->rows; row++)
        sum += LOAD_RELAXED(cell(counters, row, which));
    return not_negative(sum);
}

uint64_t counters_since_reset(const struct counters *counters, unsigned which) {
    return not_negative(counters_since_start(counters, which) -
                        LOAD_RELAXED(cell(counters, counters->rows, which)));
}

void counters_reset(const struct counters *counters, unsigned which) {
    STORE_RELAXED(cell(counters, counters->rows, which), counters_since_start(counters, which));
}
