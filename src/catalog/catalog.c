#include "catalog/catalog.h"

#include <stdlib.h>

#include "memory/pool.h"

static void release_dictionary(UNUSED void *context, const struct entry *entry,
                               UNUSED enum entry_change change) {
    if (entry->value.dictionary != VALUE_PLAIN)
        dictionary_release(entry->value.dictionary);
}

void catalog_destroy_store(struct store *store) {
    store_destroy_telling(store, (struct store_observer){.changed = release_dictionary});
}

void catalog_destroy(struct catalog *catalog) {
    if (!catalog)
        return;
    compression_pass_end(&catalog->compression_upkeep.pass);
    for (size_t i = 0; i < catalog->store_count; i++)
        catalog_destroy_store(catalog->stores[i].store);
    for (size_t i = 0; i < catalog->cache_count; i++) {
        compression_switch_off(catalog->caches[i]);
        counters_destroy(&catalog->caches[i]->counters);
        free(catalog->caches[i]);
    }
    purges_destroy(&catalog->purges);
    epoch_collect();
    change_log_destroy(&catalog->changes);
    pool_destroy(catalog->pool);
    if (catalog->config)
        config_release(catalog->config);
    free(catalog->stores);
    free(catalog->caches);
    free(catalog->routes.caches);
    free(catalog);
}

void catalog_flush(struct catalog *catalog, int64_t now) {
    for (size_t i = 0; i < catalog->store_count; i++)
        store_flush(catalog->stores[i].store, now);
    /* Dictionaries and samples hold pieces of the values too. */
    for (size_t i = 0; i < catalog->cache_count; i++)
        if (catalog->caches[i]->compression)
            codec_forget(catalog->caches[i]->compression->codec);
}

struct store_usage catalog_usage(struct catalog *catalog, int64_t now) {
    struct store_usage usage = STORE_USAGE_NONE;
    for (size_t i = 0; i < catalog->store_count; i++)
        store_usage(catalog->stores[i].store, now, &usage);
    return usage;
}

uint64_t catalog_total(const struct catalog *catalog, enum cache_counter which) {
    uint64_t total = 0;
    for (size_t i = 0; i < catalog->cache_count; i++)
        total += counters_since_reset(&catalog->caches[i]->counters, which);
    return total;
}

bool catalog_scan(struct catalog *catalog, struct catalog_cursor *cursor, int64_t now,
                  store_visitor *visit, void *context) {
    if (cursor->generation != catalog->generation)
        *cursor = (struct catalog_cursor){.generation = catalog->generation};
    if (!store_scan(catalog->stores[cursor->store].store, &cursor->within, now, visit, context,
                    REMOVED_EXPLICIT)) {
        cursor->store++;
        cursor->within = (struct store_cursor){0};
    }
    return cursor->store < catalog->store_count;
}

void catalog_announce(void *context, const struct entry *entry, enum entry_change change) {
    const struct catalog *catalog = context;
    if (entry->marks & ENTRY_ABSENT)
        return;
    const struct cache *cache = catalog_route(catalog, entry->key);
    cache_count_change(cache, entry, change);
    if (UNLIKELY(catalog->flash))
        flash_tier_note_change(catalog->flash, cache->config, entry, change);
    if (catalog->listener.changed && change != ENTRY_RECOUNTED)
        catalog->listener.changed(catalog->listener.context, entry, change);
}

void catalog_begin_recount(struct catalog *catalog) {
    for (size_t i = 0; i < catalog->cache_count; i++)
        cache_zero_gauges(catalog->caches[i]);
    for (size_t i = 0; i < catalog->store_count; i++)
        store_begin_recount(catalog->stores[i].store);
    catalog->recounting = true;
}

bool catalog_recount(struct catalog *catalog, int64_t now, uint64_t *counted) {
    for (size_t i = 0; catalog->recounting && i < catalog->store_count; i++)
        if (store_recount(catalog->stores[i].store, now, counted))
            return true;
    catalog->recounting = false;
    return false;
}
