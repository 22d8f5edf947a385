/* Arranges a catalog's caches and stores as a configuration asks. All that can fail is done first,
 * on the side; then the new arrangement replaces the old, and entries follow their prefixes. */
#include <stdlib.h>

#include "catalog/catalog.h"
#include "catalog/memory_limits.h"

enum { MOVERS_MAX = 512 };

struct arrangement {
    struct cache **caches; /* in the order of the configuration */
    struct managed_store *stores;
    size_t store_count;
};

static void on_change(void *context, const struct entry *entry, enum entry_change change) {
    const struct catalog *catalog = context;
    if (entry->marks & ENTRY_ABSENT)
        return;
    cache_count_change(catalog->caches[entry->cache], entry, change);
    if (catalog->listener.changed)
        catalog->listener.changed(catalog->listener.context, entry, change);
}

static struct cache *find_or_add_cache(struct catalog *catalog, const char *name, unsigned rows) {
    for (size_t i = 0; i < catalog->cache_count; i++)
        if (strcmp(catalog->caches[i]->name, name) == 0)
            return catalog->caches[i];
    struct cache **caches =
        realloc(catalog->caches, (catalog->cache_count + 1) * sizeof(struct cache *));
    if (!caches)
        return NULL;
    catalog->caches = caches;
    struct cache *cache = calloc(1, sizeof *cache + strlen(name) + 1);
    if (!cache || catalog->cache_count > UINT16_MAX ||
        !counters_init(&cache->counters, CACHE_COUNTER_SLOTS, rows)) {
        free(cache);
        return NULL;
    }
    text_put(cache->name, text_of(name));
    cache->id = (uint16_t)catalog->cache_count;
    return caches[catalog->cache_count++] = cache;
}

static const struct managed_store *find_store(const struct managed_store *stores, size_t count,
                                              const struct cache *owner) {
    for (size_t i = 0; i < count; i++)
        if (stores[i].owner == owner)
            return &stores[i];
    return NULL;
}

static bool add_store(struct catalog *catalog, struct arrangement *arrangement,
                      struct managed_store managed, uint64_t likely_memory, int64_t now) {
    const struct managed_store *existing =
        find_store(catalog->stores, catalog->store_count, managed.owner);
    struct store_settings sized = catalog_store_settings(managed.config, likely_memory);
    if (existing && store_suits(existing->store, &sized)) {
        managed.store = existing->store;
        managed.applied = existing->applied;
        managed.given_up = managed.soft ? existing->given_up : 0;
    } else {
        managed.store = store_create(&sized, catalog->pool, &catalog->secret,
                                     (struct store_observer){on_change, catalog}, now);
        if (!managed.store)
            return false;
        managed.applied = (int64_t)likely_memory;
    }
    arrangement->stores[arrangement->store_count++] = managed;
    return true;
}

static bool prepare(struct catalog *catalog, const struct config *config,
                    struct arrangement *arrangement, int64_t now) {
    arrangement->caches = calloc(config->cache_count, sizeof(struct cache *));
    arrangement->stores = calloc(config->cache_count + 1, sizeof(struct managed_store));
    struct division division = memory_limits_divide(config, config->store.memory);
    if (!arrangement->caches || !arrangement->stores ||
        !add_store(catalog, arrangement, (struct managed_store){.config = &config->store},
                   (uint64_t)division.each, now))
        return false;
    for (size_t i = 0; i < config->cache_count; i++) {
        const struct cache_config *settings = &config->caches[i];
        arrangement->caches[i] =
            find_or_add_cache(catalog, settings->name, (unsigned)config->threads + 1);
        if (!arrangement->caches[i])
            return false;
        struct managed_store managed = {.owner = arrangement->caches[i],
                                        .config = &settings->store,
                                        .soft = settings->retention == RETENTION_SOFT};
        uint64_t memory = settings->store.memory ? settings->store.memory : (uint64_t)division.each;
        if (settings->own_store && !add_store(catalog, arrangement, managed, memory, now))
            return false;
    }
    return true;
}

static bool in_use(const struct catalog *catalog, const struct managed_store *managed) {
    const struct managed_store *current =
        find_store(catalog->stores, catalog->store_count, managed->owner);
    return current && current->store == managed->store;
}

/* Frees an arrangement, with those of its stores that the catalog is not using. */
static void discard(const struct catalog *catalog, struct arrangement *arrangement) {
    for (size_t i = 0; i < arrangement->store_count; i++)
        if (!in_use(catalog, &arrangement->stores[i]))
            store_destroy(arrangement->stores[i].store);
    free(arrangement->stores);
    free(arrangement->caches);
}

static int by_prefix(const void *a, const void *b) {
    return text_compare((*(struct cache *const *)a)->prefix, (*(struct cache *const *)b)->prefix);
}

/* Returns whether any key now belongs to another cache or store. */
static bool route(struct catalog *catalog, const struct config *config,
                  const struct arrangement *old) {
    bool changed = catalog->config && catalog->config->cache_count != config->cache_count;
    for (size_t i = 0; i < config->cache_count; i++) {
        struct cache *cache = catalog->routes[i];
        INVARIANT(cache);
        const struct cache_config *settings = &config->caches[i];
        struct store *store =
            find_store(catalog->stores, catalog->store_count, settings->own_store ? cache : NULL)
                ->store;
        changed |= cache->store != store || !text_is(cache->prefix, settings->prefix);
        cache->store = store;
        cache->config = settings;
        cache->prefix = text_of(settings->prefix);
    }
    for (size_t i = 0; catalog->config && i < catalog->config->cache_count; i++) {
        struct cache *cache = old->caches[i];
        if (cache->config < config->caches ||
            cache->config >= config->caches + config->cache_count) {
            cache->store = NULL;
            cache->config = NULL;
        }
    }
    qsort(catalog->routes, config->cache_count, sizeof(struct cache *), by_prefix);
    catalog->routes[0]->parent = NULL;
    for (catalog->route_count = 1; catalog->route_count < config->cache_count;
         catalog->route_count++) {
        struct cache *cache = catalog->routes[catalog->route_count];
        cache->parent = catalog_search(catalog, cache->prefix);
    }
    return changed;
}

struct movers {
    const struct catalog *catalog;
    const struct store *from;
    bool only_fetched;
    size_t count;
    struct entry entries[MOVERS_MAX];
};

static bool pick_mover(void *context, const struct entry *entry) {
    struct movers *movers = context;
    const struct cache *cache = catalog_route(movers->catalog, entry->key);
    if ((cache->id == entry->cache && cache->store == movers->from) ||
        (movers->only_fetched && !entry->fetched))
        return false;
    INVARIANT(movers->count < MOVERS_MAX);
    if (entry->blob)
        blob_retain(entry->blob);
    movers->entries[movers->count++] = *entry;
    return true;
}

static void put_mover(const struct catalog *catalog, struct entry *entry, int64_t now) {
    const struct cache *cache = catalog_route(catalog, entry->key);
    bool same_cache = cache->id == entry->cache;
    /* What an upstream said of a key means nothing to another. */
    bool kept = same_cache || !(entry->marks & ENTRY_ABSENT);
    if (!same_cache)
        entry->validator.length = 0;
    entry->cache = cache->id;
    struct probe probe = store_probe(cache->store, entry->key);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    if (kept)
        store_put(&transaction, entry, PUT_RESTORE);
    store_end(&transaction);
    blob_release(entry->blob);
}

static void move_from(const struct catalog *catalog, struct store *store, bool only_fetched,
                      struct movers *movers, int64_t now) {
    movers->catalog = catalog;
    movers->from = store;
    movers->only_fetched = only_fetched;
    struct store_cursor cursor = {0};
    for (bool more = true; more; epoch_throttle()) {
        uint32_t segment = cursor.segment;
        movers->count = 0;
        more = store_scan(store, &cursor, now, pick_mover, movers, REMOVED_QUIETLY);
        for (size_t k = 0; k < movers->count; k++)
            put_mover(catalog, &movers->entries[k], now);
        /* Each segment gives up its holes and its index before the next is moved. */
        while (cursor.segment != segment && store_maintain(store, segment, now))
            epoch_throttle();
    }
}

static void move_entries(struct catalog *catalog, const struct arrangement *old,
                         struct movers *movers, int64_t now) {
    uint64_t cas_ceiling = 0;
    for (size_t i = 0; i < old->store_count; i++)
        cas_ceiling = max_u64(cas_ceiling, store_cas_ceiling(old->stores[i].store));
    for (size_t i = 0; old->store_count && i < catalog->store_count; i++)
        store_raise_cas(catalog->stores[i].store, cas_ceiling);
    epoch_enter();
    for (size_t i = 0; i < old->store_count; i++) {
        struct store *store = old->stores[i].store;
        /* Not all may fit where they go, so entries that have been read go first. */
        if (!in_use(catalog, &old->stores[i]))
            move_from(catalog, store, true, movers, now);
        move_from(catalog, store, false, movers, now);
    }
    epoch_leave();
}

bool catalog_configure(struct catalog *catalog, struct config *config, int64_t now,
                       struct error *error) {
    struct arrangement fresh = {0};
    struct movers *movers = malloc(sizeof *movers);
    if (!movers || !prepare(catalog, config, &fresh, now)) {
        discard(catalog, &fresh);
        free(movers);
        return error_set(error, "out of memory while setting up the caches");
    }
    memory_limits_dissolve(catalog);
    struct arrangement old = {catalog->routes, catalog->stores, catalog->store_count};
    catalog->routes = fresh.caches;
    catalog->stores = fresh.stores;
    catalog->store_count = fresh.store_count;
    catalog->generation++;
    bool rerouted = route(catalog, config, &old);

    /* A limit set by cache_memlimit lasts until the setting itself changes. */
    struct config *previous = catalog->config;
    catalog->config = config_retain(config);
    bool keeps_memory = previous && previous->store.memory == config->store.memory &&
                        !memory_limits_objection(catalog, catalog->memory);
    memory_limits_establish(catalog, keeps_memory ? catalog->memory : config->store.memory);
    if (rerouted)
        move_entries(catalog, &old, movers, now);
    discard(catalog, &old);
    epoch_enter();
    for (size_t i = 0; i < catalog->store_count; i++)
        store_settle(catalog->stores[i].store, now, REMOVED_SIZE);
    epoch_leave();
    if (previous)
        config_release(previous);
    free(movers);
    return true;
}
