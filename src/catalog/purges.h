/* The record of recent purges, which is what makes a purge take the same time for any number of
 * entries.
 *
 * A *stamp* is a moment, in milliseconds, with 16 more bits that order events within one. An entry
 * that could be purged carries the stamp of when its write or load began. A purge takes a *tick*,
 * which is a stamp later than all given out so far, records it beside the tag's hash, and returns.
 * An entry is dead if one of its tags has a record later than its stamp.
 *
 * Records go into the `recent` table. The sweep (purge_sweep.h) *seals* that table, removes the
 * dead entries from the stores, and then has the sealed records forgotten. While the recent table
 * is full, purges wait.
 *
 * Look-ups take no lock, and are made inside an epoch. Any thread may add a record. */
#pragma once
#include <pthread.h>

#include "base/common.h"

enum { STAMP_SHIFT = 16 };

struct purge_table;

struct purges {
    _Atomic uint64_t last_tick;
    _Atomic uint64_t newest_record;               /* 0 while there is none */
    _Atomic uint64_t forgotten;                   /* records up to this tick may be gone */
    _Atomic(struct purge_table *) recent, sealed; /* either may be NULL */
    pthread_mutex_t lock;                         /* for changes */
    size_t slots_most;                            /* in each table */
};

void purges_init(struct purges *purges);
/* Sizes the tables for a cache of this much memory. */
void purges_set_memory(struct purges *purges, uint64_t memory);
void purges_destroy(struct purges *purges);

/* For a write or load that begins now. */
static inline uint64_t purges_stamp(const struct purges *purges, int64_t now) {
    return max_u64(LOAD_ACQUIRE(&purges->last_tick), (uint64_t)now << STAMP_SHIFT);
}

static inline int64_t stamp_moment(uint64_t stamp) {
    return (int64_t)(stamp >> STAMP_SHIFT);
}

/* For these two, `now` must have been read since the cause of the call arrived. */
uint64_t purges_tick(struct purges *purges, int64_t now);
/* False if the table is full, or there is no memory for it. */
bool purges_add(struct purges *purges, uint64_t hash, int64_t now);

/* Whether there is any record later than the stamp. */
static inline bool purges_any_since(const struct purges *purges, uint64_t stamp) {
    return LOAD_ACQUIRE(&purges->newest_record) > stamp;
}
/* Whether this hash has one. */
bool purges_include(const struct purges *purges, uint64_t hash, uint64_t stamp);

struct purges_status {
    size_t records;
    uint64_t sealed_through; /* the tick of the newest sealed record, or 0 */
    bool filling;            /* the recent table is over half full */
};
struct purges_status purges_status(struct purges *purges);
/* For the sweep. Sealing does nothing while there is a sealed table. */
void purges_seal(struct purges *purges);
void purges_forget_sealed(struct purges *purges);
