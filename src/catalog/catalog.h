/* The named caches, and the stores that hold them.
 *
 * A key belongs to the cache with the longest matching prefix, and is never in any store but that
 * cache's. Only catalog_configure changes the arrangement, and no other thread may be running then;
 * workers therefore read it freely. */
#pragma once
#include <pthread.h>

#include "catalog/cache.h"

/* A store with its part of the memory; memory_limits.c looks after the figures. */
struct managed_store {
    struct store *store;
    const struct cache *owner; /* NULL for the store that caches share */
    const struct store_config *config;
    bool soft;
    int64_t share;    /* what the settings give it */
    int64_t given_up; /* of that, because the machine is short of memory */
    int64_t applied;  /* what the store has been told, which follows gradually when it falls */
};

/* What the configuration asks of a store that is to have `memory` bytes. */
struct store_settings catalog_store_settings(const struct store_config *config, uint64_t memory);

struct catalog {
    struct cache **routes; /* the configured caches, sorted by prefix: the default is first */
    size_t route_count;
    struct config *config;
    struct cache **caches; /* by id: all there have ever been */
    size_t cache_count;
    struct managed_store *stores; /* the shared store is first */
    size_t store_count;
    uint64_t generation; /* rises with each catalog_configure */
    /* Hears of every change that the stores announce, except to remembered "not found"s. */
    struct store_observer listener;
    struct pool *pool;
    struct hash_secret secret;

    struct managed_store *flexible; /* the one that makes room for buffers and for borrowers */
    _Atomic int64_t lent;           /* what it has given to the reserve */
    _Atomic uint64_t memory;
    pthread_mutex_t limits_lock; /* guards the stores' figures and `overhead` */
    int64_t part;                /* the equal part of the unassigned memory */
    int64_t overhead;            /* resident memory that nothing accounts for */
    int64_t least_overhead;      /* for libraries and the workers' buffers */
    uint64_t purges_seen, calm_reviews;
    size_t next_store; /* this and the next are where upkeep goes on */
    uint32_t next_segment;
};

/* NULL with the cause on failure. Both of these retain `config`. */
struct catalog *catalog_create(struct config *config, int64_t now, struct error *error);
/* Moves entries whose prefix now leads elsewhere. On failure nothing has changed. */
bool catalog_configure(struct catalog *catalog, struct config *config, int64_t now,
                       struct error *error);
void catalog_destroy(struct catalog *catalog);

struct cache *catalog_search(const struct catalog *catalog, struct text key);
static inline struct cache *catalog_route(const struct catalog *catalog, struct text key) {
    return catalog->route_count == 1 ? catalog->routes[0] : catalog_search(catalog, key);
}

/* Inside an epoch. */
void catalog_flush(struct catalog *catalog, int64_t now);
struct store_usage catalog_usage(struct catalog *catalog, int64_t now);
/* A counter summed over all caches, since the last reset. */
uint64_t catalog_total(const struct catalog *catalog, enum cache_counter which);

/* store_scan over every store. It starts again if the catalog is configured meanwhile. */
struct catalog_cursor {
    uint64_t generation;
    size_t store;
    struct store_cursor within;
};
bool catalog_scan(struct catalog *catalog, struct catalog_cursor *cursor, int64_t now,
                  store_visitor *visit, void *context);

/* Expires, cleans and shrinks for a few milliseconds. Returns true if there is more to do. One
 * thread only, outside any epoch. */
bool catalog_upkeep(struct catalog *catalog, int64_t now);
