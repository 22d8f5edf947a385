#include "catalog/routing.h"

#include <stdlib.h>

/* The last prefix that sorts at or before the key either begins it, or shares with it all the
 * prefixes that do. */
static struct cache *search_prefixes(struct cache *const *caches, size_t count, struct text key) {
    size_t low = 0;
    for (size_t high = count; high - low > 1;) {
        size_t middle = (low + high) / 2;
        if (text_compare(caches[middle]->prefix, key) <= 0)
            low = middle;
        else
            high = middle;
    }
    struct cache *cache = caches[low];
    while (!text_starts_with(key, cache->prefix))
        cache = cache->parent;
    return cache;
}

/* Which gets a key that matches both. The settings lie in one array, in the order of the file. */
static bool wins(const struct cache_config *one, const struct cache_config *other) {
    if (one->keys.literal_length != other->keys.literal_length)
        return one->keys.literal_length > other->keys.literal_length;
    return one < other;
}

struct cache *routes_search(const struct routes *routes, struct text key) {
    struct cache *by_prefix = search_prefixes(routes->caches, routes->prefix_count, key);
    for (size_t i = routes->prefix_count; i < routes->count; i++) {
        struct cache *cache = routes->caches[i];
        if (!wins(cache->config, by_prefix->config))
            break;
        if (pattern_matches(&cache->config->keys, key))
            return cache;
    }
    return by_prefix;
}

static int in_search_order(const void *a, const void *b) {
    const struct cache_config *first = (*(struct cache *const *)a)->config;
    const struct cache_config *second = (*(struct cache *const *)b)->config;
    if (first->prefix && second->prefix)
        return text_compare(first->keys.head, second->keys.head);
    if (first->prefix || second->prefix)
        return first->prefix ? -1 : 1;
    return (int)wins(second, first) - (int)wins(first, second);
}

void routes_arrange(struct routes *routes) {
    qsort(routes->caches, routes->count, sizeof(struct cache *), in_search_order);
    /* The default cache's empty prefix begins every key, so it needs no parent. */
    routes->caches[0]->prefix = text_of("");
    size_t done = 1;
    for (; done < routes->count && routes->caches[done]->config->prefix; done++) {
        struct cache *cache = routes->caches[done];
        cache->prefix = cache->config->keys.head;
        cache->parent = search_prefixes(routes->caches, done, cache->prefix);
    }
    routes->prefix_count = done;
}
