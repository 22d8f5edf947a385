/* Which named cache a key belongs to. Of the prefixes and patterns that match, the one with the
 * most literal text wins, and of two with as much, the first in the file. Routes change only while
 * no other thread is running. */
#pragma once
#include "catalog/cache.h"

struct routes {
    /* The configured caches. Those with a prefix come first, sorted by it, and so the default is
     * first of all. Those with a pattern follow, each before all that it would win against. */
    struct cache **caches;
    size_t count;
    size_t prefix_count;
};

/* Prepares for searching. The caller has filled in `caches`, `count` and each cache's `config`. */
void routes_arrange(struct routes *routes);

static inline bool routes_have_patterns(const struct routes *routes) {
    return routes->prefix_count < routes->count;
}

struct cache *routes_search(const struct routes *routes, struct text key);
static inline struct cache *routes_find(const struct routes *routes, struct text key) {
    return routes->count == 1 ? routes->caches[0] : routes_search(routes, key);
}
