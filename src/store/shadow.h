/* How large the window should be, learnt from a sample of the keys. A miss counts whether or not a
 * write follows it.
 *
 * Near misses lead to the best size nearby. The return of a key that had just left the window grows
 * it, and that of a key just evicted from the other queues shrinks it.
 *
 * They cannot see that a far larger window would do better. For that there is the shadow: a
 * miniature LRU cache of the sampled keys, without their values. A read that hits there and misses
 * in the store raises a floor under the window, up to the whole store. A read that hits in the
 * store alone lowers the floor. A store that is all window has no such reads, so the floor also
 * falls when a popular key returns that LRU has lost as well.
 *
 * The store's limit is divided into SHADOW_UNITS units. A key that takes a tenth of a unit has one
 * chance in ten of being sampled, by its hash, and then stands for a whole unit. So the shadow has
 * a fixed size, and yet a few large values among many small ones are all seen.
 *
 * The shadow keeps no list. A key is stamped with the period of its last use, and a period ends
 * when 1/64 of the limit has been used in it. LRU would hold the keys of the newest periods that
 * together fill the limit. Any thread may call, and none takes a lock: a race misplaces one sample.
 */
#pragma once
#include "base/common.h"

struct store;

enum { SHADOW_UNITS = 2048, SHADOW_BUCKETS = 512, SHADOW_WAYS = 8, SHADOW_PERIODS = 256 };

enum { SHADOW_DEPARTURES = SHADOW_UNITS / 64 };

/* The part of the store that a key was evicted from. */
enum departure { LEFT_WINDOW, LEFT_MAIN };

struct shadow {
    _Atomic float units_per_byte, units_per_entry; /* 0 if the policy has no window */
    _Atomic float window_share;                    /* of the store */
    _Atomic float most_units;                      /* of any key sampled so far */
    _Atomic bool looping; /* nearly all hits are ones that LRU would not have had; see loops.h */
    /* Every write reads the line above, and only sampled keys change those below. */
    _Alignas(CACHE_LINE) _Atomic uint32_t period;
    _Atomic uint32_t oldest_held;         /* the oldest period whose keys LRU would hold */
    _Atomic float window_floor;           /* below 0 while the store is well ahead of LRU */
    _Atomic float mean_reads, mean_units; /* that recent disagreements stood for */
    _Atomic float
        beyond_lru; /* the share of recent hits, here or there, that LRU would not have had */
    _Atomic int32_t weights[SHADOW_PERIODS]; /* of each period's keys */
    _Alignas(CACHE_LINE) _Atomic uint64_t slots[SHADOW_BUCKETS][SHADOW_WAYS];
    _Atomic uint64_t departures[SHADOW_DEPARTURES][2]; /* keys just evicted, by `enum departure` */
};

/* An entry's bytes in the index and the sketch. */
enum { SHADOW_ENTRY_OVERHEAD = 16 };

static inline float shadow_units(const struct shadow *shadow, uint32_t size) {
    float by_size = (float)(size + SHADOW_ENTRY_OVERHEAD) * LOAD_RELAXED(&shadow->units_per_byte);
    float by_count = LOAD_RELAXED(&shadow->units_per_entry);
    return by_size > by_count ? by_size : by_count;
}

static inline bool shadow_chooses(uint64_t hash, float units) {
    return (float)(uint32_t)hash * 0x1p-32F < units;
}

static inline bool shadow_samples(const struct shadow *shadow, uint64_t hash, uint32_t size) {
    return shadow_chooses(hash, shadow_units(shadow, size));
}

/* Takes its scale from the store's limits and policy. */
void shadow_follow_limits(struct store *store);

/* These three are for sampled keys only. */
void shadow_note_hit(struct shadow *shadow, uint64_t hash, uint32_t size);
/* `uses` is the sketch's count of a key that was absent, and 0 for an overwrite. */
void shadow_note_write(struct shadow *shadow, uint64_t hash, uint32_t size, unsigned uses);
void shadow_note_eviction(struct shadow *shadow, uint64_t hash, uint32_t size,
                          enum departure departure);
/* These three are for any key. */
/* The key has left the window unread, and is kept in the hope of a read. If one comes, the window
 * was too small. */
void shadow_note_overstay(struct shadow *shadow, uint64_t hash);
void shadow_note_miss(struct shadow *shadow, uint64_t hash);
/* The key was deleted or has expired, so LRU would not hold it either. */
void shadow_forget(struct shadow *shadow, uint64_t hash);
