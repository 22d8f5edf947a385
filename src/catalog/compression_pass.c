#include "catalog/compression_pass.h"

#include "codec/charged.h"
#include "store/cold_values.h"

#define STEP_BYTES (64 * KIB) /* of plain values */

/* `room` is for a value that has to be expanded. The result's `data` is NULL on failure. */
static struct text plain_bytes(const struct value *value, char *room) {
    if (value_is_plain(value))
        return value_bytes(value);
    return (struct text){value_expand(value, room) ? room : NULL, value->length};
}

static bool may_compress(const struct entry *entry) {
    return !entry->value.on_flash && !(entry->marks & ENTRY_ABSENT) &&
           entry->value.length <= CODEC_VALUE_MOST;
}

/* The values that one step has picked. Their pointers last until the epoch is left. */
struct sampled {
    const struct routes *routes;
    const struct cache *cache;
    size_t count, longest;
    struct value values[STORE_SCAN_MOST];
};

static bool pick_for_sample(void *context, const struct entry *entry) {
    struct sampled *sampled = context;
    if (may_compress(entry) && routes_find(sampled->routes, entry->key) == sampled->cache) {
        sampled->values[sampled->count++] = entry->value;
        sampled->longest = max_u64(sampled->longest, entry->value.length);
    }
    return false;
}

void compression_sample_step(struct sampling *sampling, const struct routes *routes,
                             const struct cache *cache, int64_t now) {
    struct codec *codec = cache->compression->codec;
    struct sampled sampled = {.routes = routes, .cache = cache};
    sampling->ended = !store_scan(cache->store, &sampling->cursor, now, pick_for_sample, &sampled,
                                  REMOVED_EXPLICIT);
    sampling->seen += sampled.count;
    char *room = charged_allocate(sampled.longest);
    size_t expanded = 0;
    for (size_t i = 0; room && i < sampled.count && codec_wants_values(codec); i++) {
        const struct value *value = &sampled.values[i];
        /* Only a piece of a long value is kept, which is not worth expanding many for. */
        if (!value_is_plain(value) && (expanded += value->length) > 8 * CODEC_VALUE_MOST)
            continue;
        struct text plain = plain_bytes(value, room);
        sampling->bytes_seen += plain.length;
        if (!plain.data || !compression_is_promising(cache, plain))
            continue;
        sampling->bytes_promising += plain.length;
        codec_offer(codec, plain);
    }
    charged_free(room);
}

struct choosing {
    const struct routes *routes;
    size_t bytes, longest; /* of the plain values taken so far */
};

static bool needs_work(const struct cache *cache, const struct value *value) {
    const struct cache_compression *own = cache->compression;
    const struct codebook *codebook = own && own->tight ? codec_codebook(own->codec) : NULL;
    if (!codebook)
        return false;
    if (value->dictionary == VALUE_PLAIN)
        return compression_is_promising(cache, value->stored);
    return own->renewal != RENEW_NONE && !codebook_has(codebook, value->dictionary);
}

static enum cold_choice choose(void *context, const struct entry *entry) {
    struct choosing *choosing = context;
    if (choosing->bytes >= STEP_BYTES)
        return COLD_NOT_YET;
    if (!may_compress(entry) ||
        !needs_work(routes_find(choosing->routes, entry->key), &entry->value))
        return COLD_PASS;
    choosing->bytes += entry->value.length;
    choosing->longest = max_u64(choosing->longest, entry->value.length);
    return COLD_TAKE;
}

static bool is_improvement(const struct cache *cache, const struct value *old,
                           const struct value *fresh) {
    if (old->dictionary == VALUE_PLAIN || cache->compression->renewal == RENEW_ALL)
        return true;
    return codebook_pays(fresh->stored.length, old->stored.length);
}

/* `room` has space for the plain value, and then for its frame. */
static void compress_entry(const struct cache *cache, const struct entry *entry, char *room,
                           int64_t now) {
    const struct value *old = &entry->value;
    const struct codebook *codebook = codec_codebook(cache->compression->codec);
    struct probe probe = store_probe(cache->store, entry->key);
    if (!codebook || compression_is_hot(cache->compression->shared, probe.hash))
        return;
    struct text plain = plain_bytes(old, room);
    if (!plain.data)
        return;
    struct value fresh;
    bool shrank = compression_try(cache, codebook, plain, room + plain.length, &fresh);
    /* These counts show how well new values compress (drift.h). Writers have counted the short
     * ones, so only a long value's first compression is counted here. */
    if (plain.length > FRAME_SHORT_MOST && old->dictionary == VALUE_PLAIN)
        cache_count_compression(cache, plain.length, shrank ? fresh.stored.length : plain.length);
    if (shrank && is_improvement(cache, old, &fresh))
        compression_swap(&probe, old, &fresh, now);
    blob_release(fresh.blob);
}

bool compression_pass_step(struct compression_pass *pass, const struct routes *routes,
                           int64_t now) {
    uint32_t segments = store_segment_count(pass->store);
    struct choosing choosing = {.routes = routes};
    struct cold_batch batch;
    bool moved = cold_values_next(pass->store, pass->segment++ % segments, COLD_WALK_COMPRESSION,
                                  now, choose, &choosing, &batch);
    size_t room_size = choosing.longest + FRAME_ROOM(choosing.longest);
    char *room = batch.count ? charged_allocate(room_size) : NULL;
    for (size_t i = 0; room && i < batch.count; i++)
        compress_entry(routes_find(routes, batch.entries[i].key), &batch.entries[i], room, now);
    charged_free(room);
    pass->idle = moved ? 0 : pass->idle + 1;
    if (pass->idle >= segments)
        compression_pass_end(pass);
    return pass->store != NULL;
}

void compression_pass_end(struct compression_pass *pass) {
    *pass = (struct compression_pass){0};
    frame_rest();
}
