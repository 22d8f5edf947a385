/* A visit to a store's entries in the order in which each queue would evict them. Rewriting an
 * entry sends it to the end of its queue, so a caller that rewrites them in this order leaves them
 * in this order. It also empties whole blocks, and makes no work for the cleaner.
 *
 * Entries that move or are written meanwhile may be missed, or visited twice. For the thread that
 * calls store_adjust_segments, inside an epoch. */
#pragma once
#include "store/store.h"

/* Starts zeroed. */
struct oldest_first {
    uint32_t segment;
    uint32_t *blocks; /* the segment's when the visit reached it; NULL before that */
    uint32_t block_count, next_block;
    uint32_t offset; /* in that block */
};

/* Visits the entries of one block under the segment's lock, or fewer if the visitor returns false
 * to ask for a pause after the one it was given. Returns false when there are no more. */
bool oldest_first_step(struct oldest_first *cursor, struct store *store, int64_t now,
                       bool (*visit)(void *context, const struct entry *entry), void *context);
/* Frees what it holds, and zeroes it. */
void oldest_first_end(struct oldest_first *cursor);
