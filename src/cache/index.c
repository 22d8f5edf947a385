#include "cache/index.h"

#include <stdlib.h>
#include <string.h>

#include "base/allocator.h"

_Static_assert(sizeof(struct bucket) == CACHE_LINE, "a bucket is one cache line");

#define ONE_PASSED ((uint64_t)1 << 32)

static size_t size_for(uint64_t bucket_count) {
    return sizeof(struct index) + bucket_count * sizeof(struct bucket);
}

struct index *index_create(uint64_t entries) {
    /* The table fills the allocator's size class. */
    size_t size =
        allocator_footprint(size_for(entries / BUCKET_LOAD + 1)) / CACHE_LINE * CACHE_LINE;
    allocator_note_growth(size);
    struct index *index = aligned_alloc(CACHE_LINE, size);
    if (!index)
        return NULL;
    memset(index, 0, size);
    index->bucket_count = (uint32_t)((size - sizeof *index) / sizeof(struct bucket));
    return index;
}

size_t index_bytes(const struct index *index) {
    return size_for(index->bucket_count);
}

static void dispose(struct retired *retired) {
    free(CONTAINER_OF(retired, struct index, retired));
}

void index_retire(struct index *index) {
    epoch_retire(&index->retired, index_bytes(index), dispose);
}

void index_clear(struct index *index) {
    for (struct bucket *bucket = index->buckets; bucket < index->buckets + index->bucket_count;
         bucket++) {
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

void index_insert(struct index *index, uint64_t hash, uint32_t reference) {
    struct bucket *bucket = index_home(index, hash);
    unsigned free_slots;
    while (!(free_slots = bucket_match(bucket, 0))) {
        STORE_RELAXED(&bucket->tags[1], LOAD_RELAXED(&bucket->tags[1]) + ONE_PASSED);
        bucket = index_after(index, bucket);
    }
    size_t slot = (size_t)__builtin_ctz(free_slots);
    STORE_RELEASE(&bucket->references[slot], reference);
    set_tag(bucket, slot, index_tag(hash));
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
    struct bucket *holder = &index->buckets[((char *)slot - (char *)index->buckets) / CACHE_LINE];
    STORE_RELEASE(slot, 0);
    set_tag(holder, (size_t)(slot - holder->references), 0);
    for (struct bucket *bucket = index_home(index, hash); bucket != holder;
         bucket = index_after(index, bucket))
        STORE_RELAXED(&bucket->tags[1], LOAD_RELAXED(&bucket->tags[1]) - ONE_PASSED);
}
