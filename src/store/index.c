#include "store/index.h"

#include <stdlib.h>
#include <string.h>

#include "memory/allocator.h"

_Static_assert(sizeof(struct bucket) == CACHE_LINE, "a bucket is one cache line");

enum { SMALL_BUCKETS_MOST = PAGE_BUCKETS * 3 / 4 };
_Static_assert(sizeof(struct index) + sizeof(char *) <= CACHE_LINE, "a small table's header fits");

static struct index *create_small(uint64_t buckets) {
    /* The allocator rounds the size up, so the table takes as many buckets as fit in that. */
    size_t lines = allocator_footprint((buckets + 1) * CACHE_LINE) / CACHE_LINE;
    struct index *index = aligned_alloc(CACHE_LINE, lines * CACHE_LINE);
    if (!index)
        return NULL;
    memset(index, 0, lines * CACHE_LINE);
    index->bucket_count = (uint32_t)lines - 1;
    index->pages[0] = (char *)index;
    return index;
}

struct index *index_create(struct pool *pool, uint64_t entries) {
    uint64_t buckets = entries / BUCKET_LOAD + 1;
    if (buckets <= SMALL_BUCKETS_MOST)
        return create_small(buckets);
    uint64_t pages = (buckets + PAGE_BUCKETS - 1) / PAGE_BUCKETS;
    struct index *index = calloc(1, sizeof *index + pages * sizeof(char *));
    while (index && index->page_count < pages) {
        char *page = pool_take(pool);
        if (!page) {
            index_retire(index);
            return NULL;
        }
        memset(page + CACHE_LINE, 0, BLOCK_SIZE - CACHE_LINE);
        index->pages[index->page_count++] = page;
        index->bucket_count += PAGE_BUCKETS;
    }
    return index;
}

size_t index_bytes(const struct index *index) {
    return ((size_t)index->bucket_count + max_u64(index->page_count, 1)) * CACHE_LINE;
}

static void dispose(struct retired *retired) {
    free(CONTAINER_OF(retired, struct index, retired));
}

void index_retire(struct index *index) {
    if (!index)
        return;
    for (uint32_t page = 0; page < index->page_count; page++)
        pool_retire(index->pages[page]);
    epoch_retire(&index->retired, index->page_count ? sizeof *index : index_bytes(index), dispose);
}

void index_clear(struct index *index) {
    for (uint32_t number = 0; number < index->bucket_count; number++) {
        struct bucket *bucket = index_bucket(index, number);
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++)
            STORE_RELAXED(&bucket->references[slot], 0);
        STORE_RELAXED(&bucket->tags[0], 0);
        STORE_RELAXED(&bucket->tags[1], 0);
    }
}

static void set_tag(struct bucket *bucket, size_t slot, uint8_t tag) {
    _Atomic uint64_t *word = &bucket->tags[slot / 8];
    size_t shift = slot % 8 * 8;
    STORE_RELEASE(word, (LOAD_RELAXED(word) & ~((uint64_t)0xff << shift)) | (uint64_t)tag << shift);
}

/* `change` is 1 or -1. */
static void count_passing(struct bucket *bucket, uint8_t tag, int64_t change) {
    if (bucket_passed(bucket, tag) == PASSED_FULL)
        return;
    uint64_t word = LOAD_RELAXED(&bucket->tags[1]);
    STORE_RELAXED(&bucket->tags[1], word + ((uint64_t)change << passed_shift(tag)));
}

void index_insert(struct index *index, uint64_t hash, uint32_t reference) {
    uint8_t tag = index_tag(hash);
    uint32_t number = index_home(index, hash);
    struct bucket *bucket = index_bucket(index, number);
    unsigned free_slots;
    for (uint32_t passed = 0; !(free_slots = bucket_match(bucket, 0)); passed++) {
        count_passing(bucket, tag, 1);
        number = index_after(index, number, tag, passed);
        bucket = index_bucket(index, number);
    }
    size_t slot = (size_t)__builtin_ctz(free_slots);
    STORE_RELEASE(&bucket->references[slot], reference);
    set_tag(bucket, slot, tag);
}

_Atomic uint32_t *index_slot_of(struct index *index, uint64_t hash, uint32_t reference) {
    struct index_search search = index_search(index, hash);
    for (;;) {
        _Atomic uint32_t *slot = index_next(&search);
        INVARIANT(slot);
        if (LOAD_RELAXED(slot) == reference)
            return slot;
    }
}

void index_remove(struct index *index, uint64_t hash, _Atomic uint32_t *slot) {
    struct bucket *holder = (struct bucket *)((char *)slot - (uintptr_t)slot % CACHE_LINE);
    STORE_RELEASE(slot, 0);
    set_tag(holder, (size_t)(slot - holder->references), 0);
    uint8_t tag = index_tag(hash);
    uint32_t number = index_home(index, hash);
    for (uint32_t passed = 0; index_bucket(index, number) != holder; passed++) {
        count_passing(index_bucket(index, number), tag, -1);
        number = index_after(index, number, tag, passed);
    }
}
