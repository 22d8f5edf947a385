#include "catalog/catalog.h"

#include <stdlib.h>

#include "catalog/memory_limits.h"
#include "memory/pool.h"

enum { UPKEEP_MICROSECONDS = 2000 };

struct store_settings catalog_store_settings(const struct store_config *config, uint64_t memory) {
    static const enum policy policies[] = {[CONFIG_POLICY_TINYLFU] = POLICY_TINYLFU,
                                           [CONFIG_POLICY_LRU] = POLICY_LRU,
                                           [CONFIG_POLICY_NONE] = POLICY_NONE};
    return (struct store_settings){.memory = memory,
                                   .max_items = config->max_items,
                                   .policy = policies[config->policy],
                                   .segments = config->segments,
                                   .initial_items = config->initial_items};
}

struct catalog *catalog_create(struct config *config, int64_t now, struct error *error) {
    struct catalog *catalog = aligned_alloc(CACHE_LINE, sizeof *catalog);
    if (!catalog) {
        error_set(error, "out of memory");
        return NULL;
    }
    *catalog = (struct catalog){.pool = pool_create(), .limits_lock = PTHREAD_MUTEX_INITIALIZER};
    if (!catalog->pool)
        error_set(error, "out of memory");
    else if (!hash_secret_random(&catalog->secret))
        error_set(error, "the system gave no random bytes for the hash secret");
    else if (catalog_configure(catalog, config, now, error))
        return catalog;
    catalog_destroy(catalog);
    return NULL;
}

void catalog_destroy(struct catalog *catalog) {
    if (!catalog)
        return;
    for (size_t i = 0; i < catalog->store_count; i++)
        store_destroy(catalog->stores[i].store);
    for (size_t i = 0; i < catalog->cache_count; i++) {
        counters_destroy(&catalog->caches[i]->counters);
        free(catalog->caches[i]);
    }
    pool_destroy(catalog->pool);
    if (catalog->config)
        config_release(catalog->config);
    free(catalog->stores);
    free(catalog->caches);
    free(catalog->routes);
    free(catalog);
}

/* The last prefix that sorts at or before the key either begins it, or shares with it all the
 * prefixes that do. */
struct cache *catalog_search(const struct catalog *catalog, struct text key) {
    size_t low = 0;
    for (size_t high = catalog->route_count; high - low > 1;) {
        size_t middle = (low + high) / 2;
        if (text_compare(catalog->routes[middle]->prefix, key) <= 0)
            low = middle;
        else
            high = middle;
    }
    struct cache *cache = catalog->routes[low];
    while (!text_starts_with(key, cache->prefix))
        cache = cache->parent;
    return cache;
}

void catalog_flush(struct catalog *catalog, int64_t now) {
    for (size_t i = 0; i < catalog->store_count; i++)
        store_flush(catalog->stores[i].store, now);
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

/* Returns false once every segment has been left with nothing to do. */
static bool maintain_next(struct catalog *catalog, int64_t now) {
    if (catalog->next_store >= catalog->store_count) {
        catalog->next_store = 0;
        return false;
    }
    struct store *store = catalog->stores[catalog->next_store].store;
    if (catalog->next_segment >= store_segment_count(store)) {
        catalog->next_segment = 0;
        catalog->next_store++;
    } else if (!store_maintain(store, catalog->next_segment, now)) {
        catalog->next_segment++;
    }
    return true;
}

bool catalog_upkeep(struct catalog *catalog, int64_t now) {
    int64_t until = clock_microseconds() + UPKEEP_MICROSECONDS;
    bool shrinking = true;
    bool maintaining = true;
    epoch_enter();
    do {
        shrinking = shrinking && memory_limits_shrink(catalog, now);
        maintaining = (maintaining || shrinking) && maintain_next(catalog, now);
        epoch_throttle();
    } while ((shrinking || maintaining) && clock_microseconds() < until);
    epoch_leave();
    epoch_collect();
    return shrinking || maintaining;
}
