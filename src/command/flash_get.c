#include "command/flash_get.h"

#include <stdlib.h>

#include "catalog/flash_mover.h"
#include "catalog/flash_stubs.h"
#include "command/expansion.h"
#include "command/flash_fetch.h"
#include "command/shown_tags.h"

struct flash_get {
    struct flash_fetch fetch;
    const struct request *request;
    enum flash_get_origin origin;
    struct result result;
    uint64_t cas;
    size_t bulk; /* held for expanding the value */
    flash_get_callback *done;
    void *context;
    size_t charge;
    struct text tags;
    char tag_bytes[];
};

bool flash_get_may_run_ahead(const struct value *value) {
    if (value->length <= VALUE_INLINE_MAX)
        return true;
    return !reserve_is_short() && reserve_unused() >= reserve_limit() / 2 + value->stored.length;
}

/* Whether the key has changed during the fetch, so that the read should start again. A read that
 * touched the key never does, because it has taken effect. Nor does a second attempt, or a key that
 * keeps changing could hold it up for ever. */
static bool must_start_again(const struct flash_get *get, const struct probe *probe) {
    struct entry entry;
    if (get->origin != GET_FOUND || get->request->options & WITH_TOUCH)
        return false;
    return store_read(probe, get->fetch.executor->now, false, &entry) == LOOKUP_MISSING ||
           entry.cas != get->cas;
}

static bool write_reply(struct flash_get *get, const struct cache *cache, struct output *reply) {
    struct value value = flash_stubs_value(&get->fetch.stub, get->fetch.bytes);
    struct expansion expansion;
    bool compressed = value.dictionary != VALUE_PLAIN;
    get->result.value = value.stored;
    get->result.blob = value.blob;
    bool whole = !compressed || expansion_begin(&expansion, cache, &value, &get->result);
    if (whole)
        shown_tags_reply(get->fetch.executor, reply, get->request, &get->result, get->tags);
    if (compressed)
        expansion_end(&expansion);
    return whole;
}

static void bring_back_if_read_often(const struct flash_get *get, const struct cache *cache) {
    const struct flash_fetch *fetch = &get->fetch;
    struct catalog *catalog = fetch->executor->engine->catalog;
    if (!(get->request->options & WITH_NO_USE) && flash_stubs_note_read(catalog, &fetch->stub) &&
        flash_mover_has_room(catalog, cache->store))
        flash_stubs_bring_back(catalog, fetch->key, &fetch->stub, fetch->bytes,
                               fetch->executor->now);
}

static void on_fetched(struct flash_fetch *fetch) {
    struct flash_get *get = CONTAINER_OF(fetch, struct flash_get, fetch);
    const struct cache *cache = catalog_route(fetch->executor->engine->catalog, fetch->key);
    struct probe probe = store_probe(cache->store, fetch->key);
    struct output reply = {0};
    bool answered =
        fetch->bytes && !must_start_again(get, &probe) && write_reply(get, cache, &reply);
    if (answered) {
        cache_count(cache, COUNT_FLASH_HITS);
        bring_back_if_read_often(get, cache);
    }
    get->done(get->context, answered ? &reply : NULL);
}

struct flash_get *flash_get_begin(struct executor *executor, const struct request *request,
                                  const struct entry *entry, const struct result *result,
                                  enum flash_get_origin origin, flash_get_callback *done,
                                  void *context) {
    bool copies_tags = request->options & WITH_TAGS && !tags_are_unknown(entry->tags);
    size_t size = sizeof(struct flash_get) + (copies_tags ? entry->tags.length : 0);
    struct flash_get *get = malloc(size);
    if (!get)
        return NULL;
    *get = (struct flash_get){.request = request,
                              .origin = origin,
                              .result = *result,
                              .cas = entry->cas,
                              .done = done,
                              .context = context,
                              .charge = size,
                              .tags = TAGS_UNKNOWN};
    if (copies_tags)
        get->tags = (struct text){get->tag_bytes, entry->tags.length};
    if (copies_tags && entry->tags.length)
        text_put(get->tag_bytes, entry->tags);
    reserve_charge(size);
    /* The caller has already queued for the expanded size. So that memory, and the memory for the
     * compressed bytes, is taken without queueing again. */
    if (entry->value.dictionary != VALUE_PLAIN)
        get->bulk = expansion_bulk(&entry->value);
    reserve_take_anyway(get->bulk);
    if (flash_fetch_begin(&get->fetch, executor, request->key, &entry->value,
                          get->bulk ? FETCH_AT_ONCE : FETCH_IN_TURN, on_fetched))
        return get;
    flash_get_end(get);
    return NULL;
}

void flash_get_end(struct flash_get *get) {
    if (!get)
        return;
    flash_fetch_end(&get->fetch);
    if (get->bulk)
        reserve_give_back(get->bulk);
    reserve_release(get->charge);
    free(get);
}
