#include "loader/source.h"

#include <stdlib.h>

struct source *source_create(struct cache *cache, struct config *config, struct error *error) {
    const struct upstream_driver *driver = upstream_prepare(cache->config, error);
    if (!driver)
        return NULL;
    struct source *source =
        calloc(1, sizeof *source + config->threads * sizeof(struct pooled_client *));
    if (!source) {
        error_set(error, "[cache %s] out of memory for the upstream", cache->name);
        return NULL;
    }
    source->cache = cache;
    source->config = config_retain(config);
    source->settings = cache->config;
    source->driver = driver;
    source->created = clock_now();
    source->references = 1;
    pthread_mutex_init(&source->lock, NULL);
    list_init(&source->queue);
    return source;
}

void source_retain(struct source *source) {
    source->references++;
}

void source_release(struct source *source) {
    if (atomic_fetch_sub(&source->references, 1) != 1)
        return;
    pthread_mutex_destroy(&source->lock);
    config_release(source->config);
    free(source);
}

void source_retire(struct source *source) {
    source->retired = true;
    source_release(source);
}

struct source_status source_status(struct source *source) {
    pthread_mutex_lock(&source->lock);
    struct source_status status = {source->breaker.state, source->in_flight, source->queued,
                                   source->breaker.failures_in_a_row};
    pthread_mutex_unlock(&source->lock);
    return status;
}

const char *source_breaker_name(enum breaker_state state) {
    if (state == BREAKER_CLOSED)
        return "closed";
    return state == BREAKER_OPEN ? "open" : "probing";
}
