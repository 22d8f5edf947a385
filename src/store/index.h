/* A segment's hash table, from a key's hash to an item's reference.
 *
 * A bucket is one cache line: twelve one-byte tags, compared at once, and twelve references. A key
 * whose bucket is full jumps a few buckets on, and takes the first with room from there. Each
 * bucket that it passed counts it, so that a search knows where to stop.
 *
 * References never change slots, so a reader without a lock cannot miss a key that stays present.
 * It may see a slot reused, and must compare the key. The price is that a key does not go home when
 * room appears, so under churn most buckets of a full table have been passed by some key. Two
 * things keep searches short all the same: the jump depends on the tag, which keeps full buckets
 * from forming runs, and keys that passed are counted in eight groups, also by tag.
 *
 * A table has a fixed size; the segment replaces it whole. All but the smallest are made of the
 * pool's blocks, which puts them on huge pages. Changes need the segment's lock. */
#pragma once
#if !defined(LARDER_PORTABLE) && defined(__SSE2__)
#include <emmintrin.h>
#elif !defined(LARDER_PORTABLE) && defined(__aarch64__)
#include <arm_neon.h>
#endif

#include "base/hash.h"
#include "memory/epoch.h"
#include "memory/pool.h"

enum { BUCKET_SLOTS = 12, BUCKET_LOAD = 10, BUCKET_ALL = (1 << BUCKET_SLOTS) - 1 };
/* A group's count has four bits. If it ever fills it stays full, which only lengthens searches. */
enum { PASSED_GROUPS = 8, PASSED_FULL = 15 };

struct bucket {
    _Atomic uint64_t tags[2]; /* 0 marks a free slot; the top 32 bits count keys that passed */
    _Atomic uint32_t references[BUCKET_SLOTS];
};

enum { PAGE_BUCKETS = BLOCK_SIZE / CACHE_LINE - 1 /* the first line is the pool's */ };

struct index {
    struct retired retired;
    uint32_t page_count; /* 0 for a small table, whose one page starts with this header */
    uint32_t bucket_count;
    char *pages[];
};

/* A table with room for that many entries, or NULL. */
struct index *index_create(struct pool *pool, uint64_t entries);
/* Accepts NULL. */
void index_retire(struct index *index);
void index_clear(struct index *index);
size_t index_bytes(const struct index *index);
static inline uint64_t index_capacity(const struct index *index) {
    return (uint64_t)index->bucket_count * BUCKET_LOAD;
}

/* There must be a free slot. */
void index_insert(struct index *index, uint64_t hash, uint32_t reference);
/* The reference must be present. */
_Atomic uint32_t *index_slot_of(struct index *index, uint64_t hash, uint32_t reference);
void index_remove(struct index *index, uint64_t hash, _Atomic uint32_t *slot);

static inline uint8_t index_tag(uint64_t hash) {
    uint8_t tag = (uint8_t)(hash >> 32);
    return tag ? tag : 1;
}

static inline struct bucket *index_bucket(const struct index *index, uint32_t number) {
    return (struct bucket *)index->pages[number / PAGE_BUCKETS] + 1 + number % PAGE_BUCKETS;
}

static inline uint32_t index_home(const struct index *index, uint64_t hash) {
    return hash_reduce((uint32_t)hash, index->bucket_count);
}

/* The bucket to try next, for a key that has passed that many. */
static inline uint32_t index_after(const struct index *index, uint32_t number, uint8_t tag,
                                   uint32_t passed) {
    number += passed ? 1 : 1 + tag / PASSED_GROUPS;
    return LIKELY(number < index->bucket_count) ? number : number % index->bucket_count;
}

static inline unsigned passed_shift(uint8_t tag) {
    return 32U + 4U * (tag % (unsigned)PASSED_GROUPS);
}

/* How many keys of this tag's group have passed the bucket. */
static inline unsigned bucket_passed(const struct bucket *bucket, uint8_t tag) {
    return (unsigned)(LOAD_RELAXED(&bucket->tags[1]) >> passed_shift(tag)) & PASSED_FULL;
}

static inline void index_prefetch(const struct index *index, uint64_t hash) {
    prefetch(index_bucket(index, index_home(index, hash)));
}

/* A bit for each slot with this tag. */
static inline unsigned bucket_match(const struct bucket *bucket, uint8_t tag) {
    uint64_t low = LOAD_RELAXED(&bucket->tags[0]);
    uint64_t high = LOAD_RELAXED(&bucket->tags[1]);
#if !defined(LARDER_PORTABLE) && defined(__SSE2__)
    __m128i equal =
        _mm_cmpeq_epi8(_mm_set_epi64x((long long)high, (long long)low), _mm_set1_epi8((char)tag));
    return (unsigned)_mm_movemask_epi8(equal) & BUCKET_ALL;
#elif !defined(LARDER_PORTABLE) && defined(__aarch64__)
    uint8x8_t bits = vcreate_u8(0x8040201008040201U);
    unsigned first = vaddv_u8(vand_u8(vceq_u8(vcreate_u8(low), vdup_n_u8(tag)), bits));
    unsigned second = vaddv_u8(vand_u8(vceq_u8(vcreate_u8(high), vdup_n_u8(tag)), bits));
    return (first | second << 8) & BUCKET_ALL;
#else
    const uint64_t ones = 0x0101010101010101U;
    uint64_t words[] = {low ^ (ones * tag), high ^ (ones * tag)};
    unsigned matches = 0;
    for (unsigned i = 0; i < 2; i++) {
        uint64_t nonzero = ((words[i] & (ones * 0x7f)) + ones * 0x7f) | words[i];
        matches |= (unsigned)(((~nonzero >> 7 & ones) * 0x0102040810204080U) >> 56) << (8 * i);
    }
    return matches & BUCKET_ALL;
#endif
}

/* Visits the slots that may hold a hash. */
struct index_search {
    struct index *index;
    struct bucket *bucket;
    unsigned matches;
    uint32_t number, passed;
    uint8_t tag;
};

static inline struct index_search index_search(struct index *index, uint64_t hash) {
    uint32_t home = index_home(index, hash);
    struct bucket *bucket = index_bucket(index, home);
    uint8_t tag = index_tag(hash);
    return (struct index_search){index, bucket, bucket_match(bucket, tag), home, 0, tag};
}

/* NULL at the end. */
static inline _Atomic uint32_t *index_next(struct index_search *search) {
    while (!search->matches) {
        if (!bucket_passed(search->bucket, search->tag) ||
            search->passed == search->index->bucket_count)
            return NULL;
        search->number = index_after(search->index, search->number, search->tag, search->passed++);
        search->bucket = index_bucket(search->index, search->number);
        search->matches = bucket_match(search->bucket, search->tag);
    }
    int slot = __builtin_ctz(search->matches);
    search->matches &= search->matches - 1;
    return &search->bucket->references[slot];
}
