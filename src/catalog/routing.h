/* Which named cache a key belongs to: the one with the longest matching prefix. Routes change only
 * while no other thread is running. */
#pragma once
#include "catalog/cache.h"

struct routes {
    struct cache **caches; /* the configured caches; the default is first */
    size_t count;
};

/* Prepares for searching. The caller has filled in both fields, and each cache's `config`. */
void routes_arrange(struct routes *routes);
/* Whether the two settings of one cache give it the same keys. */
bool routes_same_keys(const struct cache_config *a, const struct cache_config *b);

struct cache *routes_search(const struct routes *routes, struct text key);
static inline struct cache *routes_find(const struct routes *routes, struct text key) {
    return routes->count == 1 ? routes->caches[0] : routes_search(routes, key);
}
