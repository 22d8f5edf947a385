/* What the hit rate would be with more or less memory.
 *
 * A fixed share of the keys, chosen by hash, goes through a miniature LRU list cut into five zones
 * that end at the five sizes, scaled by that share (the SHARDS method). A read that finds its key
 * in a zone would have missed at every smaller size. That gives the shape of the curve; its level
 * comes from the real cache, whose misses are scaled by the miniature's ratio. The share halves
 * whenever the list outgrows its memory or takes too much time. Any thread may call. */
#pragma once
#include "base/common.h"

enum { SIZING_SIZES = 5 /* a quarter to four times */, SIZING_PRESENT = 2 };

struct sizing {
    _Atomic uint32_t mask; /* a key is sampled if none of these bits is set in its hash */
    struct sizing_list *list;
    /* How many times as much compression lets the memory hold, or NULL. Sizes here are plain. */
    const _Atomic float *gain;
};

enum sizing_event { SIZING_MISS, SIZING_HIT, SIZING_WRITE, SIZING_DELETE };

/* Reads of the real cache since the start. */
struct sizing_reads {
    uint64_t hits, misses;
};

bool sizing_init(struct sizing *sizing, uint64_t memory);
void sizing_destroy(struct sizing *sizing);

static inline bool sizing_samples(const struct sizing *sizing, uint64_t hash) {
    return !(hash & LOAD_RELAXED(&sizing->mask));
}
/* `size` is that of the key and value. It and `deadline` are for hits and writes. */
void sizing_record(struct sizing *sizing, uint64_t hash, enum sizing_event event, size_t size,
                   int64_t deadline, int64_t now);
void sizing_flush(struct sizing *sizing);
/* Starts counting afresh, for this much memory. */
void sizing_restart(struct sizing *sizing, uint64_t memory, struct sizing_reads so_far);

/* Returns false if there are too few samples for the rates. */
bool sizing_estimate(struct sizing *sizing, struct sizing_reads so_far,
                     double hit_rates[SIZING_SIZES], uint64_t *sampled_reads);
