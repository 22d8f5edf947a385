#include "catalog/routing.h"

#include <stdlib.h>

/* The last prefix that sorts at or before the key either begins it, or shares with it all the
 * prefixes that do. */
struct cache *routes_search(const struct routes *routes, struct text key) {
    size_t low = 0;
    for (size_t high = routes->count; high - low > 1;) {
        size_t middle = (low + high) / 2;
        if (text_compare(routes->caches[middle]->prefix, key) <= 0)
            low = middle;
        else
            high = middle;
    }
    struct cache *cache = routes->caches[low];
    while (!text_starts_with(key, cache->prefix))
        cache = cache->parent;
    return cache;
}

static int by_prefix(const void *a, const void *b) {
    return text_compare((*(struct cache *const *)a)->prefix, (*(struct cache *const *)b)->prefix);
}

void routes_arrange(struct routes *routes) {
    for (size_t i = 0; i < routes->count; i++)
        routes->caches[i]->prefix = text_of(routes->caches[i]->config->prefix);
    qsort(routes->caches, routes->count, sizeof(struct cache *), by_prefix);
    routes->caches[0]->parent = NULL;
    for (size_t i = 1; i < routes->count; i++) {
        struct routes earlier = {.caches = routes->caches, .count = i};
        routes->caches[i]->parent = routes_search(&earlier, routes->caches[i]->prefix);
    }
}

bool routes_same_keys(const struct cache_config *a, const struct cache_config *b) {
    return strcmp(a->prefix, b->prefix) == 0;
}
