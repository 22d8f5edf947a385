#include "catalog/reconfigure.h"

#include <stdlib.h>

#include "catalog/compression_upkeep.h"
#include "catalog/flash_mover.h"
#include "catalog/move_entries.h"
#include "catalog/validity.h"
#include "memory/pool.h"

/* The steps of upkeep that a reload takes itself, so that a small cache is done when it ends. */
enum { LIMIT_STEPS_AT_ONCE = 4, RECOUNTED_AT_ONCE = 100000 };

struct arrangement {
    struct cache **caches; /* in the order of the configuration */
    struct managed_store *stores;
    size_t store_count;
};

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

/* A limit set by cache_memlimit lasts until the setting itself changes. */
static uint64_t memory_for(const struct catalog *catalog, const struct config *config) {
    uint64_t running = catalog->limits.memory;
    bool unchanged = catalog->config && catalog->config->store.memory == config->store.memory;
    return unchanged && !memory_limits_objection(config, running) ? running : config->store.memory;
}

static bool add_store(struct catalog *catalog, const struct config *config,
                      struct arrangement *arrangement, struct managed_store managed, int64_t now) {
    const struct managed_store *existing =
        find_store(catalog->stores, catalog->store_count, managed.owner);
    if (existing) {
        managed.store = existing->store;
        managed.allowed = existing->allowed;
        managed.given_up = managed.soft ? existing->given_up : 0;
    } else {
        struct store_settings settings =
            memory_limits_settings(config, memory_for(catalog, config), managed.config);
        managed.store =
            store_create(&settings, catalog->pool, &catalog->secret,
                         (struct store_observer){catalog_announce, catalog, validity_check}, now);
        if (!managed.store)
            return false;
    }
    arrangement->stores[arrangement->store_count++] = managed;
    return true;
}

static bool prepare(struct catalog *catalog, const struct config *config,
                    struct arrangement *arrangement, int64_t now) {
    arrangement->caches = calloc(config->cache_count, sizeof(struct cache *));
    arrangement->stores = calloc(config->cache_count + 1, sizeof(struct managed_store));
    if (!arrangement->caches || !arrangement->stores ||
        !add_store(catalog, config, arrangement, (struct managed_store){.config = &config->store},
                   now))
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
        if (settings->own_store && !add_store(catalog, config, arrangement, managed, now))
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
            catalog_destroy_store(arrangement->stores[i].store);
    free(arrangement->stores);
    free(arrangement->caches);
}

/* Without patterns, keys change cache only at a prefix that the old settings or the new have. So
 * the store of each such prefix, before and after, shows whether any entry must move. */
struct samples {
    size_t count;
    struct text keys[2 * CACHES_MAX];
    const struct store *stores[2 * CACHES_MAX];
};

static void add_samples(struct samples *samples, const struct catalog *catalog,
                        const struct config *config) {
    for (size_t i = 0; i < config->cache_count; i++) {
        struct text key = config->caches[i].keys.head;
        samples->keys[samples->count] = key;
        samples->stores[samples->count++] = catalog_route(catalog, key)->store;
    }
}

static bool any_moved(const struct samples *samples, const struct catalog *catalog) {
    for (size_t i = 0; i < samples->count; i++)
        if (catalog_route(catalog, samples->keys[i])->store != samples->stores[i])
            return true;
    return false;
}

static bool is_configured(const struct cache *cache, const struct config *config) {
    return cache->config >= config->caches && cache->config < config->caches + config->cache_count;
}

struct changes {
    bool rerouted;       /* some key may belong to another cache */
    bool store_replaced; /* some cache has another store */
    bool has_patterns;   /* before or after */
};

/* Gives each cache its settings and its store. The catalog's routes are in the order of `config`,
 * and the catalog's own config is still the old one. */
static struct changes attach_caches(struct catalog *catalog, const struct config *config,
                                    const struct routes *old) {
    struct changes changes = {0};
    bool reordered = false;
    for (size_t i = 0; i < config->cache_count; i++) {
        struct cache *cache = catalog->routes.caches[i];
        INVARIANT(cache);
        const struct cache_config *settings = &config->caches[i];
        struct store *store =
            find_store(catalog->stores, catalog->store_count, settings->own_store ? cache : NULL)
                ->store;
        if (cache->config) {
            changes.rerouted |= !pattern_same_keys(&cache->config->keys, &settings->keys);
            changes.store_replaced |= cache->store != store;
            reordered |= (size_t)(cache->config - catalog->config->caches) != i;
        } else {
            changes.rerouted = true;
        }
        cache->store = store;
        cache->config = settings;
    }
    for (size_t i = 0; i < old->count; i++) {
        if (is_configured(old->caches[i], config))
            continue;
        old->caches[i]->store = NULL;
        old->caches[i]->config = NULL;
        changes.rerouted = true;
    }
    routes_arrange(&catalog->routes);
    changes.has_patterns = routes_have_patterns(old) || routes_have_patterns(&catalog->routes);
    /* The order of the file settles ties, which two prefixes never have. */
    changes.rerouted |= reordered && changes.has_patterns;
    return changes;
}

/* No few keys can stand for those of a pattern, so any change may take an entry to another store,
 * unless there is only one. */
static bool may_move_with_patterns(const struct catalog *catalog, const struct arrangement *old,
                                   struct changes changes) {
    bool several_stores = old->store_count > 1 || catalog->store_count > 1;
    return changes.store_replaced || (changes.rerouted && several_stores);
}

static void take_first_steps(struct catalog *catalog, int64_t now) {
    epoch_enter();
    for (unsigned i = 0; i < LIMIT_STEPS_AT_ONCE && memory_limits_step(&catalog->limits, now); i++)
        epoch_throttle();
    for (uint64_t counted = 0;
         counted < RECOUNTED_AT_ONCE && catalog_recount(catalog, now, &counted);)
        epoch_throttle();
    epoch_leave();
}

bool catalog_configure(struct catalog *catalog, struct config *config, int64_t now,
                       struct error *error) {
    struct arrangement fresh = {0};
    if (!prepare(catalog, config, &fresh, now)) {
        discard(catalog, &fresh);
        return error_set(error, "out of memory while setting up the caches");
    }
    validity_prepare_reload(catalog, config, now);
    struct config *previous = catalog->config;
    struct samples samples = {0};
    if (previous) {
        add_samples(&samples, catalog, previous);
        add_samples(&samples, catalog, config);
    }
    uint64_t memory = memory_for(catalog, config);
    struct routes old_routes = catalog->routes;
    struct arrangement old = {old_routes.caches, catalog->stores, catalog->store_count};
    catalog->routes = (struct routes){.caches = fresh.caches, .count = config->cache_count};
    catalog->stores = fresh.stores;
    catalog->store_count = fresh.store_count;
    catalog->generation++;
    struct changes changes = attach_caches(catalog, config, &old_routes);

    catalog->config = config_retain(config);
    memory_limits_configure(&catalog->limits, config, memory, catalog->stores, catalog->store_count,
                            now);
    validity_configure(catalog);
    bool must_move = changes.has_patterns ? may_move_with_patterns(catalog, &old, changes)
                                          : any_moved(&samples, catalog);
    if (previous && (changes.rerouted || must_move)) {
        catalog_begin_recount(catalog);
        for (size_t i = 0; i < old.store_count; i++)
            store_begin_recount(old.stores[i].store);
    }
    if (previous && changes.rerouted)
        catalog->rerouted_at = now;
    if (previous && must_move) {
        move_entries(catalog, old.stores, old.store_count, now);
        memory_limits_configure(&catalog->limits, config, memory, catalog->stores,
                                catalog->store_count, now);
    }
    compression_configure(catalog);
    discard(catalog, &old);
    take_first_steps(catalog, now);
    flash_mover_configure(catalog, previous);
    config_release(previous);
    return true;
}

struct catalog *catalog_create(struct config *config, int64_t now, struct error *error) {
    struct catalog *catalog = aligned_alloc(CACHE_LINE, sizeof *catalog);
    if (!catalog) {
        error_set(error, "out of memory");
        return NULL;
    }
    *catalog = (struct catalog){.pool = pool_create(), .limits.lock = PTHREAD_MUTEX_INITIALIZER};
    purges_init(&catalog->purges);
    if (!catalog->pool)
        error_set(error, "out of memory");
    else if (!hash_secret_random(&catalog->secret) || !change_log_init(&catalog->changes))
        error_set(error, "the system gave no random bytes for the hash secret");
    else if (catalog_configure(catalog, config, now, error))
        return catalog;
    catalog_destroy(catalog);
    return NULL;
}
