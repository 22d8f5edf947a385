/* The loader's life, and what writes and reloads do to its table. */
#include <stdlib.h>

#include "loader/clients.h"
#include "loader/flight_table.h"
#include "loader/write_order.h"

bool loader_check(const struct config *config, struct error *error) {
    for (size_t i = 0; i < config->cache_count; i++) {
        struct error cause;
        if (config->caches[i].upstream && !upstream_prepare(&config->caches[i], &cause))
            return error_set(error, "[cache %s] %s", config->caches[i].name, cause.text);
    }
    return true;
}

struct loader *loader_create(struct catalog *catalog, struct error *error) {
    struct loader *loader = calloc(1, sizeof *loader);
    if (!loader) {
        error_set(error, "out of memory");
        return NULL;
    }
    loader->catalog = catalog;
    loader->unstored_cas = LOAD_UNSTORED_CAS;
    for (struct stripe *stripe = loader->stripes; stripe < loader->stripes + STRIPES; stripe++) {
        pthread_mutex_init(&stripe->lock, NULL);
        list_init(&stripe->flights);
        list_init(&stripe->tickets);
    }
    if (loader_configure(loader, error))
        return loader;
    loader_destroy(loader);
    return NULL;
}

static void supersede_where(struct loader *loader,
                            bool (*applies)(const struct flight *, const void *),
                            const void *context) {
    for (uint64_t i = 0; i < STRIPES; i++) {
        struct stripe *stripe = stripe_lock(loader, i);
        LIST_EACH (node, &stripe->flights) {
            if (applies(CONTAINER_OF(node, struct flight, link), context))
                list_remove(node);
        }
        back_off_end_all_waits(&stripe->failing);
        pthread_mutex_unlock(&stripe->lock);
    }
}

static bool is_rerouted(const struct flight *flight, const void *catalog) {
    return catalog_route(catalog, flight->call.request.key)->source != flight->call.source;
}

static void forget_failures(struct loader *loader) {
    for (uint64_t i = 0; i < STRIPES; i++) {
        struct stripe *stripe = stripe_lock(loader, i);
        stripe->failing = (struct failing_keys){0};
        pthread_mutex_unlock(&stripe->lock);
    }
}

static void drop_source(struct cache *cache) {
    if (cache->source)
        source_retire(cache->source);
    cache->source = NULL;
}

bool loader_configure(struct loader *loader, struct error *error) {
    struct catalog *catalog = loader->catalog;
    bool complete = true;
    for (size_t i = 0; i < catalog->cache_count; i++) {
        struct cache *cache = catalog->caches[i];
        if (cache->source && cache->config &&
            config_cache_equal(cache->source->settings, cache->config)) {
            clients_replace_all(cache->source);
            continue;
        }
        drop_source(cache);
        if (!cache->config || !cache->config->upstream)
            continue;
        cache->source = source_create(cache, catalog->config, error);
        complete &= cache->source != NULL;
    }
    supersede_where(loader, is_rerouted, catalog);
    forget_failures(loader);
    return complete;
}

void loader_destroy(struct loader *loader) {
    if (!loader)
        return;
    for (size_t i = 0; i < loader->catalog->cache_count; i++)
        drop_source(loader->catalog->caches[i]);
    for (size_t i = 0; i < STRIPES; i++)
        pthread_mutex_destroy(&loader->stripes[i].lock);
    free(loader);
}

void loader_worker_init(struct loader_worker *worker, struct loader *loader, unsigned index,
                        struct event_base *base, struct mailbox *mailbox) {
    *worker =
        (struct loader_worker){.loader = loader, .base = base, .mailbox = mailbox, .index = index};
    worker->random = hash_key(&loader->catalog->secret, (const char *)&index, sizeof index);
    list_init(&worker->calls);
    list_init(&worker->clients);
}

struct stripe *loader_begin_write(struct loader *loader, const struct probe *probe) {
    return stripe_lock(loader, probe->hash);
}

void loader_end_write(struct stripe *stripe, const struct probe *probe, bool supersedes_loads) {
    struct flight *flight = supersedes_loads ? stripe_find(stripe, probe) : NULL;
    if (flight)
        list_remove(&flight->link);
    if (supersedes_loads)
        back_off_end_wait(&stripe->failing, probe->hash);
    pthread_mutex_unlock(&stripe->lock);
}

static bool has_prefix(const struct flight *flight, const void *prefix) {
    return text_starts_with(flight->call.request.key, *(const struct text *)prefix);
}

void loader_supersede(struct loader *loader, struct text prefix) {
    supersede_where(loader, has_prefix, &prefix);
}

void loader_outdate_where(struct loader *loader,
                          bool (*covers)(struct text key, const void *context),
                          const void *context) {
    for (uint64_t i = 0; i < STRIPES; i++) {
        struct stripe *stripe = stripe_lock(loader, i);
        LIST_EACH (node, &stripe->flights) {
            if (covers(CONTAINER_OF(node, struct flight, link)->call.request.key, context))
                list_remove(node);
        }
        LIST_EACH (node, &stripe->tickets) {
            struct write_ticket *ticket = CONTAINER_OF(node, struct write_ticket, link);
            ticket->outdated |= covers(ticket->key, context);
        }
        pthread_mutex_unlock(&stripe->lock);
    }
}
