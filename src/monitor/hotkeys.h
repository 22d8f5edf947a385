/* The most read keys, from a sample of reads.
 *
 * Each worker samples at a rate that keeps it to about a thousand samples a second. A new key takes
 * the lowest-ranked of 128 slots and inherits its rank (the Space-Saving method), so a key with
 * over a 128th of the samples keeps its slot. Rates cover the last 10 to 20 seconds. */
#pragma once
#include "base/text.h"

struct hotkeys;

/* One worker's; starts zeroed. */
struct hotkeys_sampler {
    int32_t countdown;
    uint32_t doublings; /* the mean gap between samples is 2 to this power */
    uint32_t samples;   /* taken after the moment in `since` */
    int64_t since;
    uint64_t random;
};

struct hotkeys *hotkeys_create(int64_t now);
void hotkeys_destroy(struct hotkeys *hotkeys);

/* For a read at which the sampler's countdown has gone below zero. */
void hotkeys_sample(struct hotkeys *hotkeys, struct hotkeys_sampler *sampler, struct text key,
                    uint64_t hash, int64_t now);
/* Visits up to twenty, the hottest first. */
void hotkeys_each(struct hotkeys *hotkeys, int64_t now,
                  void (*visit)(void *context, struct text key, double per_second), void *context);
