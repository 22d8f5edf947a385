/* The named caches, and the stores that hold them.
 *
 * A key belongs to one cache (routing.h), and is never in any store but that cache's. Only
 * catalog_configure changes the arrangement, and no other thread may be running then; workers
 * therefore read it freely. */
#pragma once
#include "catalog/memory_limits.h"
#include "catalog/routing.h"

/* Where a scan over every store has got to. Starts zeroed. */
struct catalog_cursor {
    uint64_t generation;
    size_t store;
    struct store_cursor within;
};

struct catalog {
    struct routes routes;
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
    struct memory_limits limits;

    /* Where the upkeep goes on. */
    size_t next_store;
    uint32_t next_segment;
    bool relabelling; /* entries may still name the cache that they had before a reload */
    struct catalog_cursor relabelled;
};

void catalog_destroy(struct catalog *catalog);

static inline struct cache *catalog_route(const struct catalog *catalog, struct text key) {
    return routes_find(&catalog->routes, key);
}

/* Inside an epoch. */
void catalog_flush(struct catalog *catalog, int64_t now);
struct store_usage catalog_usage(struct catalog *catalog, int64_t now);
/* A counter summed over all caches, since the last reset. */
uint64_t catalog_total(const struct catalog *catalog, enum cache_counter which);

/* store_scan over every store. It starts again if the catalog is configured meanwhile. */
bool catalog_scan(struct catalog *catalog, struct catalog_cursor *cursor, int64_t now,
                  store_visitor *visit, void *context);

/* The observer of every store: counts a change, and tells the listener. `context` is the catalog.
 */
void catalog_announce(void *context, const struct entry *entry, enum entry_change change);
