/* The inside of a store, for the files of this folder and their validator.
 *
 * Every live item is in exactly one queue and, unless flushed, in the index. The functions here
 * keep the two in step and tell the observer; policy.c, cleaner.c and expiry.c decide which item to
 * apply them to. All need the segment's lock, except segment_find. */
#pragma once
#include <pthread.h>

#include "store/index.h"
#include "store/min_age.h"
#include "store/policy.h"
#include "store/quota.h"
#include "store/shadow.h"
#include "store/store.h"
#include "store/wheel.h"

enum { DEMAND_SLOTS = 1024 };

struct store {
    struct segment **segments; /* those beyond the count are NULL, or empty since a merge */
    _Atomic uint64_t layout;   /* the count of segments, and above it how often that has changed */
    enum policy policy;
    bool counts_entries; /* max_items is set, and the policy weighs every entry as 1 */
    bool checks_every_entry;
    const struct hash_secret *secret;
    struct store_observer observer;
    struct pool *pool;
    struct store_settings settings;
    _Atomic uint64_t planned_memory; /* what the number of segments is chosen for */
    _Atomic uint64_t merges;
    _Atomic uint32_t draining;   /* segments that hold flushed items */
    pthread_mutex_t layout_lock; /* keeps a flush apart from a split or merge; taken first */
    _Alignas(CACHE_LINE) struct quota bytes;
    struct quota entries;
    _Atomic uint32_t settle_cursor;
    struct write_history history;
    struct shadow shadow;
};

/* Every request reads one of these, so its larger tables lie apart, and all of a store's segments
 * fit in few pages. */
struct segment {
    _Atomic(struct index *) index;
    struct store *store;
    _Atomic uint16_t
        *demand; /* fingerprints of recent misses, which readers write without the lock */
    struct blocks blocks;

    pthread_mutex_t lock;
    int64_t now;    /* the lock holder's */
    uint32_t fresh; /* the item last written, which is not evicted while there is another */
    uint32_t cleaner_cursor;
    uint32_t number;
    _Atomic uint32_t
        depth;           /* it holds one key in 2^depth: those with its number in that many bits */
    uint64_t next_cas;   /* rises by 2^depth, so that no two segments give the same */
    uint64_t overhead;   /* bytes of index, sketch and part-filled blocks */
    uint64_t planned;    /* entries that the index and the sketch were sized for */
    uint64_t generation; /* rises when the index is replaced */
    uint64_t cleaned_blocks;
    struct written unreported;               /* to the store's history */
    _Atomic int64_t byte_lease, entry_lease; /* read without the lock by store_settle */
    bool overdrawn;
    bool uncounted; /* see store_begin_recount */
    struct policy_state policy;
    struct wheel *wheel;
};

/* NULL if there is no memory. */
struct segment *segment_create(struct store *store, uint32_t number, uint32_t depth, int64_t now);
void segment_destroy(struct segment *segment);

static inline void segment_lock(struct segment *segment, int64_t now) {
    pthread_mutex_lock(&segment->lock);
    segment->now = now;
}

/* The low half of `layout` is the count of segments. */
#define LAYOUT_CHANGE ((uint64_t)1 << 32)

/* This is linear hashing. With 5 segments, say, three bits of the hash give a number from 0 to 7.
 * Segments 5 to 7 have not been split off yet, so their keys are still in 1 to 3. */
static inline struct segment *segment_for(const struct store *store, uint64_t layout,
                                          uint64_t hash) {
    uint32_t count = (uint32_t)layout;
    uint32_t mask = UINT32_MAX >> __builtin_clz(count);
    uint32_t number = (uint32_t)(hash >> 40) & mask;
    return store->segments[number < count ? number : number & mask >> 1];
}

/* Locks the segment that holds this hash, even if segments are being split or merged. */
struct segment *segment_lock_for(struct store *store, uint64_t hash, int64_t now);

/* Makes the CAS values that it assigns from now on exceed `floor`. */
void segment_raise_cas(struct segment *segment, uint64_t floor);

/* The number for a new write, which is normally its CAS value. */
static inline uint64_t segment_next_serial(struct segment *segment) {
    uint64_t least = LOAD_RELAXED(&segment->store->history.least_serial);
    if (UNLIKELY(segment->next_cas < least))
        segment_raise_cas(segment, least);
    uint64_t serial = segment->next_cas;
    segment->next_cas += (uint64_t)1 << LOAD_RELAXED(&segment->depth);
    return serial;
}

static inline struct item *segment_item(const struct segment *segment, uint32_t reference) {
    return blocks_item(&segment->blocks, reference);
}

static inline uint64_t segment_hash(const struct segment *segment, const struct item *item) {
    return hash_key(segment->store->secret, item->bytes, item->key_length);
}

static inline uint64_t segment_count(const struct segment *segment) {
    const struct queue *queues = segment->blocks.queues;
    return queues[QUEUE_WINDOW].count + queues[QUEUE_PROBATION].count +
           queues[QUEUE_PROTECTED].count;
}

static inline uint64_t segment_bytes(const struct segment *segment) {
    const struct queue *queues = segment->blocks.queues;
    return queues[QUEUE_WINDOW].bytes + queues[QUEUE_PROBATION].bytes +
           queues[QUEUE_PROTECTED].bytes;
}

/* False if the observer says that the entry has been purged. It may also shorten its life. */
static inline bool segment_entry_stands(const struct store *store, struct entry *entry,
                                        int64_t now) {
    if (LIKELY(!entry->stamp && !store->checks_every_entry))
        return true;
    return !store->observer.check || store->observer.check(store->observer.context, entry, now);
}

/* Finds the key's item and slot, or returns NULL. */
__attribute__((always_inline)) static inline struct item *segment_find(const struct probe *probe,
                                                                       _Atomic uint32_t **slot) {
    struct index_search search = index_search(LOAD_ACQUIRE(&probe->segment->index), probe->hash);
    while ((*slot = index_next(&search))) {
        uint32_t reference = LOAD_ACQUIRE(*slot);
        if (UNLIKELY(!reference))
            continue;
        struct item *item = segment_item(probe->segment, reference);
        if (LIKELY(text_equal(item_key(item), probe->key)))
            return item;
    }
    return NULL;
}

/* Writes an item at the end of a queue, for the caller to put in the index. NO_ITEM on failure. */
uint32_t segment_append(struct segment *segment, enum queue_name name, struct entry *entry,
                        uint32_t usage);
/* Ends an item that the index no longer holds; `entry` is its decoded form. */
void segment_discard(struct segment *segment, uint32_t reference, const struct entry *entry,
                     enum entry_change cause);
/* An entry past its expiry is announced as expired, whatever `cause` says. */
void segment_remove(struct segment *segment, uint32_t reference, uint64_t hash,
                    enum entry_change cause);
/* Copies an item to the end of a queue. False if there was no block for it. */
bool segment_move(struct segment *segment, uint32_t reference, uint64_t hash, enum queue_name to);

/* Some live items of a block, hashed, with their buckets in `index` on the way from memory. */
struct item_batch {
    size_t count;
    uint32_t references[8];
    uint64_t hashes[8];
};
/* Returns false when the walk is over. */
bool segment_next_batch(const struct segment *segment, struct block_walk *walk, struct index *index,
                        struct item_batch *batch);

/* Makes sure that the index has a slot for one more entry. */
bool segment_reserve_slot(struct segment *segment);
/* Replaces the index with one for that many entries. On failure nothing changes. */
bool segment_resize_index(struct segment *segment, uint64_t entries);
/* Shrinks an index that has become mostly empty. */
void segment_fit(struct segment *segment);
void segment_flush(struct segment *segment);
/* Discards up to `limit` flushed items. Returns whether there were any. */
bool segment_drain(struct segment *segment, unsigned limit);
