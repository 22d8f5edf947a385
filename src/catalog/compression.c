#include "catalog/compression.h"

#include <stdlib.h>

#include "base/log.h"

enum {
    /* One expansion in so many is noted. A key is hot once it has been noted HOT_COUNT times with
     * no other key noted in its slot between, which takes about one in HOT_SLOTS of the reads. */
    NOTE_EVERY = 8,
    HOT_COUNT = 3,
    HOT_COUNT_SHIFT = 24,
};

void compression_switch_off(struct cache *cache) {
    if (cache->compression)
        codec_destroy(cache->compression->codec);
    free(cache->compression);
    cache->compression = NULL;
}

void compression_switch_on(struct cache *cache, struct compression *shared) {
    if (cache->compression)
        return;
    cache->compression = calloc(1, sizeof *cache->compression);
    if (cache->compression) {
        cache->compression->shared = shared;
        cache->compression->codec = codec_create(cache->id);
    }
    if (cache->compression && cache->compression->codec)
        return;
    compression_switch_off(cache);
    log_line(LOG_ALWAYS, "[cache %s] compression stays off: out of memory", cache->name);
}

static bool is_forced(const struct cache *cache) {
    return UNLIKELY(LOAD_RELAXED(&cache->compression->shared->forced));
}

static bool writers_compress(const struct cache *cache) {
    const struct cache_compression *own = cache->compression;
    return LOAD_RELAXED(&own->writers_compress) ||
           store_spare(cache->store) < LOAD_RELAXED(&own->urgent_below);
}

bool compression_is_promising(const struct cache *cache, struct text plain) {
    return is_forced(cache) ? plain.length <= CODEC_VALUE_MOST : codec_is_promising(plain);
}

static uint32_t hot_mark(uint64_t hash, uint32_t count) {
    return count << HOT_COUNT_SHIFT | (uint32_t)(hash >> (64 - HOT_COUNT_SHIFT));
}

bool compression_is_hot(const struct compression *shared, uint64_t hash) {
    return LOAD_RELAXED(&shared->hot[hash % HOT_SLOTS]) == hot_mark(hash, HOT_COUNT);
}

/* Copies a value that is too long for an item into a blob. It fails rather than wait for memory,
 * since the value can stay in its present form. */
static bool give_blob(struct value *value) {
    if (value_place(value) != VALUE_IN_BLOB)
        return true;
    value->blob = blob_create(value->stored.length, NULL);
    if (!value->blob)
        return false;
    blob_fill(value->blob, 0, value->stored.data, value->stored.length);
    value->stored.data = value->blob->data;
    return true;
}

bool compression_try(const struct cache *cache, const struct codebook *codebook, struct text plain,
                     char *room, struct value *compressed) {
    int64_t started = clock_microseconds();
    struct compressed result = codebook_compress(codebook, plain, room);
    cache_count_time(cache, COUNT_COMPRESS_TIME_US, started);
    bool pays = codebook_pays(result.frame.length, plain.length) || is_forced(cache);
    *compressed = (struct value){
        .stored = result.frame, .length = (uint32_t)plain.length, .dictionary = result.dictionary};
    return result.dictionary && pays && give_blob(compressed);
}

void compression_postpone(const struct cache *cache) {
    if (!LOAD_RELAXED(&cache->compression->pass_due))
        STORE_RELAXED(&cache->compression->pass_due, true);
}

bool compression_for_write(const struct cache *cache, uint64_t hash, struct text plain,
                           char room[COMPRESSION_ROOM], struct value *compressed) {
    const struct cache_compression *own = cache->compression;
    if (UNLIKELY(codec_wants_values(own->codec)) && compression_is_promising(cache, plain))
        codec_offer(own->codec, plain);
    const struct codebook *codebook = codec_codebook(own->codec);
    if (!codebook || !writers_compress(cache) || !compression_is_promising(cache, plain))
        return false;
    if (plain.length > FRAME_SHORT_MOST) {
        compression_postpone(cache);
        return false;
    }
    if (compression_is_hot(own->shared, hash))
        return false;
    bool shrank = compression_try(cache, codebook, plain, room, compressed);
    cache_count_compression(cache, plain.length, shrank ? compressed->stored.length : plain.length);
    return shrank;
}

bool compression_expand(const struct cache *cache, const struct value *value, char *plain) {
    int64_t started = clock_microseconds();
    bool expanded = value_expand(value, plain);
    cache_count_time(cache, COUNT_EXPAND_TIME_US, started);
    cache_count(cache, COUNT_EXPANSIONS);
    return expanded;
}

bool compression_swap(const struct probe *probe, const struct value *old, const struct value *fresh,
                      int64_t now) {
    struct transaction transaction;
    store_begin(&transaction, probe, now);
    /* An equal CAS value would not do, because a client can choose it. */
    bool swapped = transaction.lookup == LOOKUP_FOUND && !(transaction.old.marks & ENTRY_ABSENT) &&
                   value_same(&transaction.old.value, old);
    if (swapped) {
        struct entry entry = transaction.old;
        entry.value = *fresh;
        swapped = store_put(&transaction, &entry, PUT_AMEND);
    }
    store_end(&transaction);
    return swapped;
}

/* Returns whether the key has earned a place. Races between threads lose a count at worst. */
static bool count_towards_hot(_Atomic uint32_t *slot, uint64_t hash) {
    uint32_t seen = LOAD_RELAXED(slot);
    uint32_t count = seen >> HOT_COUNT_SHIFT;
    bool same_key = seen == hot_mark(hash, count);
    if (same_key && count + 1 >= HOT_COUNT)
        return true;
    if (count < HOT_COUNT)
        STORE_RELAXED(slot, hot_mark(hash, same_key ? count + 1 : 1));
    return false;
}

void compression_note_read(const struct cache *cache, const struct probe *probe,
                           const struct value *stored, const struct value *plain, int64_t now) {
    static _Thread_local uint64_t random;
    struct cache_compression *own = cache->compression;
    if (!own || random_next(&random) % NOTE_EVERY)
        return;
    _Atomic uint32_t *slot = &own->shared->hot[probe->hash % HOT_SLOTS];
    int64_t growth = (int64_t)plain->length - (int64_t)stored->stored.length;
    /* A store that cannot evict has promised its room to writes. */
    if (!count_towards_hot(slot, probe->hash) || store_policy(cache->store) == POLICY_NONE ||
        own->hot_bytes + growth > own->hot_bytes_most)
        return;
    struct value kept = *plain;
    if (!plain->blob && !give_blob(&kept))
        return;
    if (compression_swap(probe, stored, &kept, now)) {
        own->hot_bytes += growth;
        STORE_RELAXED(slot, hot_mark(probe->hash, HOT_COUNT));
    }
    if (!plain->blob)
        blob_release(kept.blob);
}
