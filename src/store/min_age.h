/* Which items are too young to evict.
 *
 * An item is young until min_age has passed, or a fifth of the store's limit has been written after
 * it. It has no room for either stamp, so both are read from what it has anyway, and both survive
 * any move. Its access time is no earlier than its write. And its CAS value is a serial number:
 * it places the item among the store's writes. (An item whose CAS value was chosen elsewhere
 * carries a serial number apart.)
 *
 * Segments report what they write in batches. For each 1/64 of a fifth, the store makes a
 * checkpoint: the highest serial number so far, and the totals written. Every segment then skips to
 * that number, so an item with a lower one was written before the checkpoint.
 *
 *     checkpoints     |     |     |     |     |     |     |
 *     serial numbers  ------+-----------+----------------------->
 *                   old  recent_from  young_from  <- a fifth ->
 *
 * Every rounding errs towards young. Calls that take a segment need its lock. */
#pragma once
#include <pthread.h>

#include "store/item.h"

struct segment;
struct store;

enum { CHECKPOINTS = 256 };

struct written {
    uint64_t bytes, entries;
};

struct checkpoint {
    uint64_t serial;
    struct written written;
};

/* A store's record of its writes. */
struct write_history {
    _Atomic uint64_t least_serial; /* for a new write */
    _Atomic uint64_t young_from, recent_from;
    _Atomic uint64_t step_bytes, step_entries; /* written between checkpoints */
    /* Every write reads the line above, and only a report changes the one below. */
    _Alignas(CACHE_LINE) _Atomic uint64_t highest_serial;
    _Atomic uint64_t bytes, entries;
    _Atomic uint64_t due_bytes, due_entries; /* the totals at which a checkpoint is due */
    pthread_mutex_t lock;                    /* for the checkpoints; taken after a segment's */
    uint32_t first, end;                     /* positions in the ring, modulo CHECKPOINTS */
    struct checkpoint checkpoints[CHECKPOINTS];
};

enum age {
    AGE_YOUNG,  /* must not be evicted */
    AGE_RECENT, /* was young a moment ago */
    AGE_OLD,
};

enum age min_age_of(const struct segment *segment, const struct item *item);
/* Counts a new value towards the age of those before it. */
void min_age_count_write(struct segment *segment, uint32_t size);

/* Follows a change of the store's limits. */
void min_age_review(struct store *store);
/* For when serial numbers up to `ceiling` have been used for entries from elsewhere. */
void min_age_skip_to(struct store *store, uint64_t ceiling);
/* For a store that is over its limit with nothing but young items: the oldest of them stop being
 * young. Returns false if none were. */
bool min_age_give_way(struct store *store);
