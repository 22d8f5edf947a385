/* What the cache knows about one key, in the form its callers use. */
#pragma once
#include "base/clock.h"
#include "base/text.h"
#include "store/value.h"

enum entry_mark {
    ENTRY_STALE = 1,  /* invalidated by the meta protocol, and served with X */
    ENTRY_LEASED = 2, /* a client has won the right to recompute it */
    ENTRY_ABSENT = 4, /* no value: the upstream said "not found" */
};

/* When a store fills this in, its pointers are good until the caller leaves its epoch. */
struct entry {
    struct text key;
    struct value value;
    uint64_t cas;     /* put assigns one if this is 0 */
    int64_t deadline; /* or CLOCK_NEVER */
    uint32_t flags;

    /* Kept by the store. */
    uint32_t size; /* bytes it takes */
    int64_t accessed;
    bool fetched;
    bool young; /* set by a scan only: min_age protects it, and still will where it is restored */
    bool uncounted; /* for the observer only: see store_begin_recount */

    /* Each of these takes room only when it is not zero. */
    uint8_t marks;
    uint8_t failures; /* loads and refreshes that failed in a row */
    uint32_t idle;    /* milliseconds it lives after an access */
    uint32_t grace;   /* milliseconds it is kept after expiry, to stand in for a failed load */
    /* The end that expire_after_write sets. It is kept apart from `deadline`, because touch can
     * move that and must not move this. */
    int64_t cutoff;
    int64_t written;
    int64_t retry_at; /* no refresh starts before this */
    uint64_t owner;   /* the connection that a weak entry goes with */
    uint64_t serial;  /* kept by the store: its place among the writes, if `cas` does not show it */
    uint64_t stamp;   /* when its write or load began, as catalog/purges.h counts; 56 bits */
    struct text tags; /* their hashes (base/tags.h); only with a stamp */
    struct text validator;
};

/* When it expires, however often it is read. */
static inline int64_t entry_deadline(const struct entry *entry) {
    return entry->cutoff ? min_i64(entry->deadline, entry->cutoff) : entry->deadline;
}

/* The first moment at which it may not be served. */
static inline int64_t entry_expiry(const struct entry *entry) {
    int64_t deadline = entry_deadline(entry);
    return entry->idle ? min_i64(deadline, entry->accessed + entry->idle) : deadline;
}

/* The first moment at which it is of no use at all. */
static inline int64_t entry_end(const struct entry *entry) {
    return min_i64(entry_expiry(entry) + entry->grace, CLOCK_NEVER);
}

/* The `size` that it would have if its value were plain, which is the one that clients are told. */
uint32_t entry_plain_size(const struct entry *entry);

enum entry_change {
    REMOVED_EXPLICIT,
    REMOVED_REPLACED,
    REMOVED_EXPIRED,
    REMOVED_SIZE,
    REMOVED_COLLECTED,
    REMOVED_QUIETLY, /* for a copy with the same value */
    ENTRY_ADDED,
    ENTRY_RECOUNTED, /* see store_begin_recount */
};
enum { REMOVAL_CAUSES = REMOVED_QUIETLY };
