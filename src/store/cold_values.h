/* Walks over a store's entries, the coldest first, for those who move values out of memory or make
 * them smaller. Inside an epoch, and each walk on one thread only.
 *
 * Each walk has a *bookmark* in every queue of every segment. Items are only ever added at the end
 * of a queue, so a walk meets each item once, and again if it is moved or rewritten. Probation is
 * walked first, then the window, and the protected queue only when those two have nothing new. */
#pragma once
#include "store/store.h"

enum cold_walk {
    COLD_WALK_FLASH, /* gives an item that has been used a second chance, as the policy does */
    COLD_WALK_COMPRESSION,
};

enum cold_choice {
    COLD_TAKE,
    COLD_PASS,
    COLD_NOT_YET, /* the walk of this queue stays at this entry */
};
/* Runs under the segment's lock. It is not asked about expired entries, or values on flash. */
typedef enum cold_choice cold_chooser(void *context, const struct entry *entry);

enum { COLD_BATCH_MOST = 32 };
struct cold_batch {
    size_t count;
    struct entry entries[COLD_BATCH_MOST];
    /* For cold_values_put_back. */
    uint32_t references[COLD_BATCH_MOST];
    struct segment *segment;
    unsigned queue;
};

/* Walks on in one segment, for a moment, and fills the batch with what `choose` takes; that may be
 * nothing. Returns false if the walk could not move, having reached the end of every queue. */
bool cold_values_next(struct store *store, uint32_t segment, enum cold_walk walk, int64_t now,
                      cold_chooser *choose, void *context, struct cold_batch *batch);
/* Makes the walk meet the entries from `first` on again. In the same epoch. */
void cold_values_put_back(const struct cold_batch *batch, size_t first, enum cold_walk walk,
                          int64_t now);
/* Makes it meet every entry again. */
void cold_values_rewind(struct store *store, enum cold_walk walk, int64_t now);
/* Whether min_age protects the entry that the transaction found. */
bool cold_values_is_young(const struct transaction *transaction);
