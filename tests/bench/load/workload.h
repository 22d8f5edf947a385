/* Chooses the requests. An operation is one key in one request.
 *
 * Counters, appends and deletes give each key to one connection, so that its state is known and
 * every reply can be foretold.
 *
 * The workload `aside` sends --depth gets at a time, and the sets for their misses ahead of the
 * next gets, so a set is late by less than one batch. A key that misses twice in one batch
 * would by then have been set: its later gets are not counted, and are sent again after the set. */
#pragma once
#include "batch.h"
#include "options.h"

enum { SIZE_CHOICES = 4096 };

struct workload {
    const struct options *options;
    uint64_t operations, limit;
    uint64_t repeated_misses; /* those of `aside` that were sent again */
    uint64_t random;
    uint32_t position;
    uint32_t *trace;
    uint32_t *states; /* by key, where a connection owns it; 0 until it is first set */
    uint32_t sizes[SIZE_CHOICES];
    struct batch answered; /* what `aside` sent last */
};

void workload_init(struct workload *workload, const struct options *options);
void workload_free(struct workload *workload);
/* Replaces a batch that has been answered with the next, which is empty at the end. */
void workload_next(struct workload *workload, struct batch *batch, uint32_t connection);
