/* The named caches, and the stores that hold them.
 *
 * A key belongs to one cache (routing.h), and is never in any store but that cache's. Only
 * catalog_configure changes the arrangement, and no other thread may be running then; workers
 * therefore read it freely. */
#pragma once
#include "catalog/change_log.h"
#include "catalog/compression_pass.h"
#include "catalog/flash_tier.h"
#include "catalog/memory_limits.h"
#include "catalog/purges.h"
#include "catalog/routing.h"

/* Where a scan over every store has got to. Starts zeroed. */
struct catalog_cursor {
    uint64_t generation;
    size_t store;
    struct store_cursor within;
};

/* The state of purge_sweep.c. */
struct purge_sweep {
    enum { SWEEP_RESTING, SWEEP_SCANNING, SWEEP_ENDING } state;
    uint64_t covered, covering; /* the last tick before the previous sweep began, and before this */
    struct catalog_cursor cursor;
    int64_t steps, rest_until;
    struct retired retired;
};

/* The state of compression_upkeep.c. */
struct compression_upkeep {
    const struct cache *learner; /* NULL while there is no lesson */
    struct sampling sampling;
    int64_t await_writes_until;
    struct codec_history before_lesson;

    struct compression_pass pass;
    size_t lesson_turn, pass_turn; /* the caches that are first in line */
    int64_t cool_at;               /* when hot keys lose their places, or 0 */
    int64_t review_at_us;
};

struct catalog {
    struct routes routes;
    struct config *config;
    struct cache **caches; /* by id: all there have ever been */
    size_t cache_count;
    struct managed_store *stores; /* the shared store is first */
    size_t store_count;
    uint64_t generation; /* rises with each catalog_configure */
    int64_t rerouted_at; /* when a reload last gave some keys to another cache */
    /* Hears of every change that the stores announce, except to remembered "not found"s. */
    struct store_observer listener;
    struct flash_tier *flash; /* NULL without flash */
    struct pool *pool;
    struct hash_secret secret;
    bool any_following;
    uint64_t retagged; /* the last tick before a reload changed which tags keys have */
    struct purges purges;
    struct memory_limits limits;
    struct compression compression;
    struct change_log changes;

    /* Where the upkeep goes on. */
    size_t next_store;
    uint32_t next_segment;
    bool recounting;
    struct purge_sweep sweep;
    struct compression_upkeep compression_upkeep;
};

void catalog_destroy(struct catalog *catalog);
/* For one of its stores, whose entries may hold references to dictionaries. */
void catalog_destroy_store(struct store *store);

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
/* An entry does not say which cache it belongs to, so after keys have changed cache, each cache's
 * entries and bytes are counted afresh. No other thread may be running. */
void catalog_begin_recount(struct catalog *catalog);
/* Counts one segment, adding its entries to `*counted`, or returns false if none is left. For the
 * thread that does the upkeep, inside an epoch. */
bool catalog_recount(struct catalog *catalog, int64_t now, uint64_t *counted);
