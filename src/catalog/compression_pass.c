#include "catalog/compression_pass.h"

#include "codec/charged.h"

#define STEP_BYTES (128 * KIB)

/* The entries that one step has picked. Their pointers last until the epoch is left. */
struct batch {
    const struct routes *routes;
    const struct cache *cache;
    const struct codebook *codebook;
    enum renewal renewal;
    size_t count, bytes, longest;
    struct picked {
        struct text key;
        struct value value;
    } picked[STORE_SCAN_MOST];
};

static bool belongs(const struct batch *batch, const struct entry *entry) {
    return !entry->value.on_flash && !(entry->marks & ENTRY_ABSENT) &&
           entry->value.length <= CODEC_VALUE_MOST &&
           routes_find(batch->routes, entry->key) == batch->cache;
}

static void pick(struct batch *batch, const struct entry *entry) {
    batch->picked[batch->count++] = (struct picked){entry->key, entry->value};
    batch->bytes += entry->value.length;
    batch->longest = max_u64(batch->longest, entry->value.length);
}

/* `room` is for a value that has to be expanded. The result's `data` is NULL on failure. */
static struct text plain_bytes(const struct value *value, char *room) {
    if (value_is_plain(value))
        return value_bytes(value);
    return (struct text){value_expand(value, room) ? room : NULL, value->length};
}

static bool pick_for_sample(void *context, const struct entry *entry) {
    if (belongs(context, entry))
        pick(context, entry);
    return false;
}

void compression_sample_step(struct sampling *sampling, const struct routes *routes,
                             const struct cache *cache, int64_t now) {
    struct codec *codec = cache->compression->codec;
    struct batch batch = {.routes = routes, .cache = cache};
    sampling->ended = !store_scan(cache->store, &sampling->cursor, now, pick_for_sample, &batch,
                                  REMOVED_EXPLICIT);
    sampling->seen += batch.count;
    char *room = charged_allocate(batch.longest);
    for (size_t i = 0; room && i < batch.count && codec_wants_values(codec); i++) {
        struct text plain = plain_bytes(&batch.picked[i].value, room);
        if (plain.data && compression_is_promising(cache, plain))
            codec_offer(codec, plain);
    }
    charged_free(room);
}

static bool needs_work(const struct batch *batch, const struct value *value) {
    if (value->dictionary == VALUE_PLAIN)
        return compression_is_promising(batch->cache, value->stored);
    return batch->renewal != RENEW_NONE && !codebook_has(batch->codebook, value->dictionary);
}

static bool pick_for_pass(void *context, const struct entry *entry) {
    struct batch *batch = context;
    if (belongs(batch, entry) && needs_work(batch, &entry->value))
        pick(batch, entry);
    return batch->count < COUNT_OF(batch->picked) && batch->bytes < STEP_BYTES;
}

static bool is_improvement(const struct batch *batch, const struct value *old,
                           const struct value *fresh) {
    if (old->dictionary == VALUE_PLAIN || batch->renewal == RENEW_ALL)
        return true;
    return codebook_pays(fresh->stored.length, old->stored.length);
}

/* `room` has space for the batch's longest value, and then for its frame. */
static void compress_one(const struct batch *batch, const struct picked *picked, char *room,
                         int64_t now) {
    const struct cache *cache = batch->cache;
    struct probe probe = store_probe(cache->store, picked->key);
    if (compression_is_hot(cache->compression->shared, probe.hash))
        return;
    struct text plain = plain_bytes(&picked->value, room);
    if (!plain.data)
        return;
    struct value fresh;
    bool shrank = compression_try(cache, batch->codebook, plain, room + batch->longest, &fresh);
    /* Writers count the short values, and drift is about what is being written. */
    if (plain.length > FRAME_SHORT_MOST && picked->value.dictionary == VALUE_PLAIN)
        cache_count_compression(cache, plain.length, shrank ? fresh.stored.length : plain.length);
    if (shrank && is_improvement(batch, &picked->value, &fresh))
        compression_swap(&probe, &picked->value, &fresh, now);
    blob_release(fresh.blob);
}

bool compression_pass_step(struct compression_pass *pass, const struct routes *routes,
                           int64_t now) {
    const struct cache *cache = pass->cache;
    struct batch batch = {.routes = routes,
                          .cache = cache,
                          .codebook = codec_codebook(cache->compression->codec),
                          .renewal = pass->renewal};
    if (!batch.codebook ||
        !oldest_first_step(&pass->cursor, cache->store, now, pick_for_pass, &batch)) {
        compression_pass_end(pass);
        return false;
    }
    char *room = batch.count ? charged_allocate(batch.longest + FRAME_ROOM(batch.longest)) : NULL;
    for (size_t i = 0; room && i < batch.count; i++)
        compress_one(&batch, &batch.picked[i], room, now);
    charged_free(room);
    return true;
}

void compression_pass_end(struct compression_pass *pass) {
    oldest_first_end(&pass->cursor);
    pass->cache = NULL;
    frame_rest();
}
