/* Which of a cache's values are kept compressed, and when. codec/ knows how.
 *
 * Compression costs time at every write and read, so it is used only where it buys hits:
 *
 *   - A store is *tight* once its entries would fill three quarters of it if all were plain. Until
 *     then, nothing is compressed.
 *   - The main thread then compresses the entries that are there (compression_pass.h).
 *   - From then on a writer compresses a short value itself, before it takes any lock. Starting
 *     earlier would put new entries ahead of old ones in the order of eviction, so writers do that
 *     only if the store is about to fill. Long values are always left to the main thread.
 *   - A key that is read very often is *hot*, and its value is made plain again. Such values may
 *     add a 32nd to a cache's memory. As that is used up, all are compressed again, and those that
 *     are still read very often become hot again.
 *
 * Any thread may call, inside an epoch and holding no lock, unless a comment says otherwise. */
#pragma once
#include "catalog/cache.h"
#include "codec/codec.h"
#include "codec/drift.h"

enum { HOT_SLOTS = 16384 };

/* What all caches share. */
struct compression {
    /* For tests: every value is compressed, and the codebooks are replaced without pause. */
    _Atomic bool forced;
    _Atomic float gain; /* how many times as much the stores hold as they would without it */
    /* A key's hash chooses a slot. The slot's low 24 bits hold more of that hash, and the rest
     * count how often the key's value was seen being expanded. */
    _Atomic uint32_t hot[HOT_SLOTS];
};

/* What a pass does with a value whose dictionary is not in the cache's codebook. */
enum renewal {
    RENEW_NONE,
    RENEW_IF_SMALLER,
    RENEW_ALL, /* so that old dictionaries are freed */
};

/* One cache's part, while its setting is on. */
struct cache_compression {
    struct compression *shared;
    struct codec *codec;
    _Atomic bool writers_compress;
    _Atomic int64_t urgent_below; /* spare bytes, under which they do so without being told */
    _Atomic int64_t hot_bytes, hot_bytes_most; /* that hot values have added, and may add */
    _Atomic bool pass_due;

    /* The rest belongs to the main thread (compression_upkeep.c). */
    uint64_t memory; /* what the cache's entries can count on */
    bool half_full, tight;
    struct drift drift;
    uint64_t writes_at_lesson; /* the cache's total_items at the last one */
    int64_t lesson_not_before; /* after a lesson that left it without a codebook; otherwise 0 */
    bool rewind_due;           /* the next pass is to look at every entry again */
    bool renewal_due;
    enum renewal renewal; /* in the present pass */
};

/* No other thread may be running, and the caller is outside an epoch. Without memory it stays off.
 * Entries that are compressed already stay so when it is switched off. */
void compression_switch_on(struct cache *cache, struct compression *shared);
void compression_switch_off(struct cache *cache);

/* Gives `compressed` the form in which to store a plain value that is being written, or returns
 * false to have it stored as it is. The frame lies in `room`, or in a blob that the caller
 * releases. For a cache whose `compression` is not NULL. */
#define COMPRESSION_ROOM FRAME_ROOM(FRAME_SHORT_MOST)
bool compression_for_write(const struct cache *cache, uint64_t hash, struct text plain,
                           char room[COMPRESSION_ROOM], struct value *compressed);
/* For a value that is written plain without asking, as by an append. It may be called under a lock.
 */
void compression_postpone(const struct cache *cache);
/* Tells of a read that had to expand `stored`, which may make the key hot. */
void compression_note_read(const struct cache *cache, const struct probe *probe,
                           const struct value *stored, const struct value *plain, int64_t now);
/* As value_expand, and the cache counts the time. It may be called under a lock. */
bool compression_expand(const struct cache *cache, const struct value *value, char *plain);

/* The rest are the steps of those, which the main thread uses too. */

/* Whether a plain value is worth trying. */
bool compression_is_promising(const struct cache *cache, struct text plain);
bool compression_is_hot(const struct compression *shared, uint64_t hash);
/* As compression_for_write, but it always tries. `room` has FRAME_ROOM bytes. */
bool compression_try(const struct cache *cache, const struct codebook *codebook, struct text plain,
                     char *room, struct value *compressed);
/* Puts the same value in another form in the place of `old`, unless the key has changed. */
bool compression_swap(const struct probe *probe, const struct value *old, const struct value *fresh,
                      int64_t now);
