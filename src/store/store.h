/* A bounded map from keys to entries: hashed segments, each with its own lock, index and queues.
 *
 * Reads take no lock. A write locks one segment, and only a split or merge locks two. Every call
 * but store_create and store_usage must be made inside an epoch, and a writer should call
 * epoch_throttle between writes. The store has no clock: callers pass the time in. */
#pragma once
#include "base/hash.h"
#include "store/entry.h"

enum policy { POLICY_TINYLFU, POLICY_LRU, POLICY_NONE };
enum { STORE_SEGMENTS_MAX = 4096 };

struct store_settings {
    uint64_t memory;    /* bytes: the first limit, and what the segments are planned for */
    uint64_t max_items; /* 0 for no limit */
    enum policy policy;
    int64_t min_age;        /* milliseconds for which a client's write is safe from eviction */
    uint64_t segments;      /* a power of two, or 0 for automatic */
    uint64_t workers;       /* threads that write to it, which the automatic number allows for */
    uint64_t initial_items; /* that the index has room for at the start */
};

struct index;
struct item;
struct pool;
struct segment;
struct store;

/* Told of every entry that comes or goes. It runs under a segment's lock, on the thread that made
 * the change, and must not call the store. */
struct store_observer {
    void (*changed)(void *context, const struct entry *entry, enum entry_change change);
    void *context;
    /* Asked of each entry with a stamp whenever it is found, with or without a lock. False means
     * that it has been purged. It may also make the entry expired, by lowering its `cutoff`. */
    bool (*check)(void *context, struct entry *entry, int64_t now);
};

/* `settings->memory` must be set. The pool and the secret outlive the store. */
struct store *store_create(const struct store_settings *settings, struct pool *pool,
                           const struct hash_secret *secret, struct store_observer observer,
                           int64_t now);
/* No other thread may be using it. The observer is not told. */
void store_destroy(struct store *store);
/* The same, but this other observer is told of each entry. */
void store_destroy_telling(struct store *store, struct store_observer observer);

/* Where prefetching found an item that is probably the key's. If the index still says so, a read or
 * write goes straight to the item, and does not search the index again. */
struct hint {
    uint64_t epoch; /* in which the rest was found; 0 if there is no hint */
    const struct index *index;
    _Atomic uint32_t *slot;
    struct item *item;
    uint32_t reference;
};

/* A key, with where it belonged when it was probed. The store notices if that has changed. */
struct probe {
    struct text key;
    uint64_t hash;
    struct segment *segment;
    uint64_t layout;
    struct hint hint;
};

/* Hashes the key, and finds its segment. */
void store_aim(struct probe *probe, struct store *store, struct text key);
/* The same, for callers to whom the cost of copying the probe does not matter. */
static inline struct probe store_probe(struct store *store, struct text key) {
    struct probe probe;
    store_aim(&probe, store, key);
    return probe;
}

/* These optional steps start to bring what a request needs into the processor's cache. Each waits
 * for the one before, so take one step for a whole batch of probes before the next. Such short
 * loops also let the processor look up several pages at once. */
void store_prefetch_bucket(const struct probe *probe);
void store_find_hint(struct probe *probe);
/* Fetches the item's first cache line. */
void store_prefetch_item(const struct probe *probe);
/* The last step is one of these two. They may be taken late, when the hint no longer holds. */
void store_prefetch_for_read(const struct probe *probe);
void store_prefetch_for_write(const struct probe *probe);

enum lookup {
    LOOKUP_MISSING,
    LOOKUP_FOUND,
    LOOKUP_EXPIRED, /* not to be served, though the entry is filled in */
};

/* `use` counts the read as an access. The entry shows the state before it. */
enum lookup store_read(const struct probe *probe, int64_t now, bool use, struct entry *entry);
/* Notes that a client wanted an absent key, so that a write of it is known to be in demand. */
void store_note_miss(const struct probe *probe);

/* One atomic read-modify-write: store_begin, then at most one put or remove, then store_end. */
struct transaction {
    const struct probe *probe;
    struct segment *segment;
    enum lookup lookup;
    struct entry old;
    _Atomic uint32_t *slot;
};

enum put_kind {
    PUT_WRITE,   /* a new value from a client */
    PUT_LOAD,    /* a new value from the upstream */
    PUT_AMEND,   /* the old value with other metadata; not an access, and no removal is announced */
    PUT_ACCESS,  /* as PUT_AMEND, but a read too */
    PUT_RESTORE, /* an entry from elsewhere: keeps `accessed` and `fetched`, and evicts nothing */
    PUT_PINNED,  /* as PUT_RESTORE, but it is taken even if that passes the limits */
};

void store_begin(struct transaction *transaction, const struct probe *probe, int64_t now);
/* Fills in `cas` and `size`. False means that there is no room, and that nothing changed. */
bool store_put(struct transaction *transaction, struct entry *entry, enum put_kind kind);
/* Harmless if the key is missing. */
void store_remove(struct transaction *transaction, enum entry_change cause);
void store_end(struct transaction *transaction);

/* Removes everything at once. Large stores announce and free the entries later. */
void store_flush(struct store *store, int64_t now);

/* Runs under the segment's lock. Returns whether to remove the entry. A scan removes the purged
 * entries that it meets, and does not visit them. */
typedef bool store_visitor(void *context, const struct entry *entry);

enum { STORE_SCAN_MOST = 384 }; /* entries that one call of store_scan visits */
struct store_cursor {
    uint32_t segment, bucket;
    uint64_t generation, merges;
};
/* Visits a few hundred entries, and returns false when there are no more. From a zeroed cursor,
 * every entry present throughout is visited: once, or again if an index was resized or
 * segments were split or merged meanwhile. */
bool store_scan(struct store *store, struct store_cursor *cursor, int64_t now, store_visitor *visit,
                void *context, enum entry_change cause);
/* Visits the entries that may have this hash. */
void store_scan_hash(struct store *store, uint64_t hash, int64_t now, store_visitor *visit,
                     void *context, enum entry_change cause);
/* Visits the entries of one heat, the newest blocks first, and removes none. No other thread may be
 * writing. Stops early and returns false if the visitor does. */
bool store_each_by_heat(struct store *store, unsigned heat, int64_t now,
                        bool (*visit)(void *context, const struct entry *entry), void *context);
enum { STORE_HEATS = 4 }; /* 0 is the hottest, and each entry has exactly one */

/* For an observer that keeps totals, and must start them afresh. Until store_recount has reached a
 * segment, the changes there are announced as `uncounted`. Not concurrently with any other call. */
void store_begin_recount(struct store *store);
/* Announces each entry of one such segment as ENTRY_RECOUNTED, and removes its remembered "not
 * found"s. Returns false if there was none left; until then segments must not be split or merged.
 * Adds the number of entries to `*counted`. */
bool store_recount(struct store *store, int64_t now, uint64_t *counted);
/* Whether the observer is to check entries without a stamp too. Not concurrently with any call. */
void store_check_every_entry(struct store *store, bool every);

/* Expires, cleans and shrinks one segment for a moment. Returns true if it has more to do. */
bool store_maintain(struct store *store, uint32_t segment, int64_t now);
/* Cuts each index down to little more than its entries need, to make room for a last few. */
void store_trim_indexes(struct store *store, int64_t now);
uint32_t store_segment_count(const struct store *store);
enum policy store_policy(const struct store *store);
/* Splits one segment or merges two, if the store has outgrown their number or shrunk well below
 * it. Returns whether it did. For the thread that calls store_maintain. */
bool store_adjust_segments(struct store *store, int64_t now);
/* Under this limit its segments' part-filled blocks would leave little for entries. */
int64_t store_least_memory(const struct store *store);

/* Applies all but the limit on memory. Not concurrently with any other call. */
void store_configure(struct store *store, const struct store_settings *settings);
/* The memory that it can normally count on, whatever its limit is for the moment. */
void store_plan_for(struct store *store, uint64_t memory);
/* Lowering a limit evicts nothing until store_settle. */
void store_set_limit(struct store *store, int64_t bytes);
/* Only for a store whose settings have max_items. */
void store_set_max_items(struct store *store, uint64_t max_items);
/* Whether store_settle has work to do. */
bool store_is_over_limit(const struct store *store);
/* Evicts until the store is within its limits, if its policy allows. It calls epoch_throttle. */
void store_settle(struct store *store, int64_t now, enum entry_change cause);

/* No CAS value assigned so far exceeds this. */
uint64_t store_cas_ceiling(struct store *store);
/* All CAS values assigned from now on exceed `floor`. */
void store_raise_cas(struct store *store, uint64_t floor);

struct store_usage {
    uint64_t limit;
    uint64_t charged; /* against the limit: all below, holes, and part-filled blocks */
    uint64_t items, bytes;
    uint64_t window_items, probation_items, protected_items;
    uint64_t index_bytes, index_slots;
    uint64_t promotions, demotions, rotations, cleaned_blocks;
    int64_t oldest_access; /* among the next victims; CLOCK_NEVER if there are none */
};
/* Adds the store's figures to `usage`, which starts as STORE_USAGE_NONE. */
void store_usage(struct store *store, int64_t now, struct store_usage *usage);
#define STORE_USAGE_NONE ((struct store_usage){.oldest_access = CLOCK_NEVER})
/* Bytes leased to segments: `charged`, nearly, and without taking a lock. */
uint64_t store_leased(const struct store *store);
/* Bytes that are not. */
int64_t store_spare(const struct store *store);
