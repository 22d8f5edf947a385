/* Whether a segment has room: what it is charged, against what it has leased from the store's
 * quotas. Before it says that something must be evicted, it tries all else: flushed items, a larger
 * lease, the cleaner, and an overdraft if the segment has less than its share. Calls that take a
 * segment need its lock. */
#pragma once
#include "store/segment.h"

uint64_t space_charge(const struct segment *segment);
/* An estimate, from the items that it holds now. */
uint64_t space_entries_when_full(const struct segment *segment);

/* Whether over an eighth of both limits is unleased. */
static inline bool space_plentiful(const struct store *store) {
    return LOAD_RELAXED(&store->bytes.spare) > LOAD_RELAXED(&store->bytes.limit) / 8 &&
           LOAD_RELAXED(&store->entries.spare) > LOAD_RELAXED(&store->entries.limit) / 8;
}

/* True if an item must be evicted. Items may have moved. */
bool space_needed(struct segment *segment);
/* Whether that much more fits without evicting. Items may have moved. */
bool space_available(struct segment *segment, int64_t bytes, int64_t entries);
/* Cleans if the holes have outgrown their share. Returns whether it did. */
bool space_tidy(struct segment *segment);
/* Leases what it is charged, even if that puts the store in debt. */
void space_lease_exactly(struct segment *segment);
/* As space_lease_exactly, and space_unlock has other segments repay the debt. */
void space_overdraw(struct segment *segment);
/* Returns what the segment no longer needs of its leases, unlocks it, and repays any overdraft. */
void space_unlock(struct segment *segment);
