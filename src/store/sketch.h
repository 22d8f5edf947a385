/* How often keys have been used lately: a count-min sketch with sixteen 4-bit counters for each
 * entry. A key's four counters share a cache line. All are halved once there have been as many
 * increments as counters, so that old popularity fades. Not thread-safe; starts zeroed. */
#pragma once
#include "base/common.h"

struct sketch {
    uint64_t *words;
    uint32_t line_count;
    uint64_t increments;
};

/* Keeps the counts as well as the new size allows. On failure nothing changes. */
bool sketch_resize(struct sketch *sketch, uint64_t entries);
void sketch_destroy(struct sketch *sketch);
size_t sketch_bytes(const struct sketch *sketch);

void sketch_prefetch(const struct sketch *sketch, uint64_t hash);
void sketch_increment(struct sketch *sketch, uint64_t hash);
/* 0 to 15. */
unsigned sketch_frequency(const struct sketch *sketch, uint64_t hash);
