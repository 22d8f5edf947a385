#include "command/engine.h"

#include <stdlib.h>

enum { RELATIVE_SECONDS_MAX = 30 * 24 * 60 * 60, EVICTION_SAMPLE = 64 };

const struct counter_info server_counter_info[SERVER_COUNTER_NAMES] = {
#define X(constant, name, kind, help) {name, COUNTER_##kind, help},
    SERVER_COUNTERS(X)
#undef X
};

static void on_change(void *context, const struct entry *entry, enum entry_change change) {
    static _Thread_local unsigned evictions_seen;
    struct engine *engine = context;
    if (engine->sizes) {
        size_t size_class = min_u64((entry->size + SIZE_CLASS - 1) / SIZE_CLASS, SIZE_CLASSES - 1);
        atomic_fetch_add_explicit(&engine->sizes[size_class],
                                  change == ENTRY_ADDED ? 1 : (uint64_t)-1, memory_order_relaxed);
    }
    if (change == REMOVED_SIZE && evictions_seen++ % EVICTION_SAMPLE == 0)
        STORE_RELAXED(&engine->evicted_idle_seconds,
                      (uint64_t)max_i64(clock_now() - entry->accessed, 0) / 1000);
    if (UNLIKELY(watch_wanted(engine->watch, WATCH_REMOVALS | WATCH_EVICTIONS)) &&
        change < REMOVED_QUIETLY)
        watch_removal(engine->watch, entry, change);
}

static bool create_parts(struct engine *engine, struct config *config, struct error *error) {
    engine->watch = watch_create(engine);
    engine->detail = detail_create(config->stats_delimiter);
    engine->sizes = config->track_sizes ? calloc(SIZE_CLASSES, sizeof *engine->sizes) : NULL;
    engine->hotkeys = hotkeys_create(engine->started);
    if (!engine->hotkeys || !sizing_init(&engine->sizing, config->store.memory) || !engine->watch ||
        !engine->detail || (config->track_sizes && !engine->sizes) ||
        !counters_init(&engine->counters, SERVER_COUNTER_NAMES, (unsigned)config->threads + 1))
        return error_set(error, "out of memory");
    if (!credentials_load(config, &engine->credentials, error) || !loader_check(config, error))
        return false;
    engine->catalog = catalog_create(config, engine->started, error);
    if (!engine->catalog)
        return false;
    engine->catalog->listener = (struct store_observer){on_change, engine};
    engine->loader = loader_create(engine->catalog, error);
    return engine->loader != NULL;
}

struct engine *engine_create(struct config *config, struct error *error) {
    struct engine *engine = aligned_alloc(CACHE_LINE, sizeof *engine);
    if (!engine) {
        error_set(error, "out of memory");
        return NULL;
    }
    *engine = (struct engine){.flush_at = CLOCK_NEVER,
                              .started = clock_now(),
                              .crawler_enabled = true,
                              .flush_lock = PTHREAD_MUTEX_INITIALIZER};
    connection_list_init(&engine->peers);
    if (create_parts(engine, config, error))
        return engine;
    engine_destroy(engine);
    return NULL;
}

bool engine_configure(struct engine *engine, struct config *config, struct credentials *credentials,
                      struct error *error) {
    uint64_t memory = engine->catalog->memory;
    if (!catalog_configure(engine->catalog, config, clock_now(), error)) {
        credentials_destroy(credentials);
        return false;
    }
    credentials_destroy(engine->credentials);
    engine->credentials = credentials;
    if (engine->catalog->memory != memory)
        engine_restart_sizing(engine);
    return loader_configure(engine->loader, error);
}

void engine_destroy(struct engine *engine) {
    if (!engine)
        return;
    loader_destroy(engine->loader);
    catalog_destroy(engine->catalog);
    credentials_destroy(engine->credentials);
    watch_destroy(engine->watch);
    detail_destroy(engine->detail);
    hotkeys_destroy(engine->hotkeys);
    sizing_destroy(&engine->sizing);
    counters_destroy(&engine->counters);
    free((void *)engine->sizes);
    free(engine);
}

struct sizing_reads engine_reads(const struct engine *engine) {
    struct sizing_reads reads = {0};
    for (size_t id = 0; id < engine->catalog->cache_count; id++) {
        reads.hits += counters_since_start(&engine->catalog->caches[id]->counters, COUNT_GET_HITS);
        reads.misses +=
            counters_since_start(&engine->catalog->caches[id]->counters, COUNT_GET_MISSES);
    }
    return reads;
}

void engine_restart_sizing(struct engine *engine) {
    sizing_restart(&engine->sizing, engine->catalog->memory, engine_reads(engine));
}

/* `flush_at` stays due until the end, so that every other worker waits for the lock rather than
 * read what is about to go. */
static void flush_if_due(struct engine *engine, int64_t now) {
    if (now < engine->flush_at)
        return;
    loader_supersede(engine->loader, text_of(""));
    catalog_flush(engine->catalog, now);
    sizing_flush(&engine->sizing);
    engine->flush_at = CLOCK_NEVER;
}

void engine_flush_now_due(struct engine *engine, int64_t now) {
    pthread_mutex_lock(&engine->flush_lock);
    flush_if_due(engine, now);
    pthread_mutex_unlock(&engine->flush_lock);
}

void engine_flush(struct engine *engine, int64_t when, int64_t now) {
    pthread_mutex_lock(&engine->flush_lock);
    engine->flush_at = when;
    flush_if_due(engine, now);
    pthread_mutex_unlock(&engine->flush_lock);
}

int64_t engine_deadline(int64_t exptime, int64_t now) {
    if (exptime == 0)
        return CLOCK_NEVER;
    if (exptime < 0)
        return now;
    if (exptime <= RELATIVE_SECONDS_MAX)
        return clock_after(now, exptime * 1000);
    return clock_after(now, max_i64(min_i64(exptime, INT64_MAX / 1000) * 1000 - clock_wall(), 0));
}

int64_t engine_unix_time(int64_t moment, int64_t now) {
    return (clock_wall() + moment - now + 1) / 1000;
}
