/* A set of counters with a row for each thread, so that counting shares no cache line. */
#pragma once
#include "base/common.h"

/* The calling thread's row: 0 for the main thread, and from 1 for workers. */
extern _Thread_local unsigned counters_row;

enum counter_kind { COUNTER_TOTAL, COUNTER_GAUGE };

struct counter_info {
    const char *name;
    enum counter_kind kind;
    const char *help;
};

struct counters {
    _Atomic uint64_t *values; /* the rows, and then the totals at the last reset */
    size_t stride;
    unsigned rows;
};

bool counters_init(struct counters *counters, size_t count, unsigned rows);
void counters_destroy(struct counters *counters);

/* A gauge goes down by adding a negated amount. */
static inline void counters_add(const struct counters *counters, unsigned which, uint64_t amount) {
    _Atomic uint64_t *value = &counters->values[counters_row * counters->stride + which];
    STORE_RELAXED(value, LOAD_RELAXED(value) + amount);
}

uint64_t counters_since_start(const struct counters *counters, unsigned which);
uint64_t counters_since_reset(const struct counters *counters, unsigned which);
void counters_reset(const struct counters *counters, unsigned which);
