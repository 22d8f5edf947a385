#include "command/engine.h"

#include <stdlib.h>

#include "base/openssl.h"
#include "catalog/reconfigure.h"
#include "loader/follower.h"

enum { RELATIVE_SECONDS_MAX = 30 * 24 * 60 * 60 };

static bool create_parts(struct engine *engine, struct config *config, struct error *error) {
    int64_t now = clock_now();
    if (!monitor_init(&engine->monitor, config, now))
        return error_set(error, "out of memory");
    /* This must come before libcurl starts to use OpenSSL; see base/openssl_buffers.h. */
    if (config->tls.enabled && !openssl_load(error))
        return false;
    if (!credentials_load(config, &engine->credentials, error) || !loader_check(config, error) ||
        !followers_check(config, error))
        return false;
    engine->catalog = catalog_create(config, now, error);
    if (!engine->catalog)
        return false;
    monitor_attach(&engine->monitor, engine->catalog);
    engine->loader = loader_create(engine->catalog, error);
    return engine->loader != NULL;
}

struct engine *engine_create(struct config *config, struct error *error) {
    struct engine *engine = aligned_alloc(CACHE_LINE, sizeof *engine);
    if (!engine) {
        error_set(error, "out of memory");
        return NULL;
    }
    *engine = (struct engine){.flush_at = CLOCK_NEVER, .flush_lock = PTHREAD_MUTEX_INITIALIZER};
    if (create_parts(engine, config, error))
        return engine;
    engine_destroy(engine);
    return NULL;
}

bool engine_configure(struct engine *engine, struct config *config, struct credentials *credentials,
                      struct error *error) {
    uint64_t memory = engine->catalog->limits.memory;
    if (!catalog_configure(engine->catalog, config, clock_now(), error)) {
        credentials_destroy(credentials);
        return false;
    }
    credentials_destroy(engine->credentials);
    engine->credentials = credentials;
    if (engine->catalog->limits.memory != memory)
        monitor_restart_sizing(&engine->monitor);
    return loader_configure(engine->loader, error);
}

void engine_destroy(struct engine *engine) {
    if (!engine)
        return;
    loader_destroy(engine->loader);
    catalog_destroy(engine->catalog);
    credentials_destroy(engine->credentials);
    monitor_destroy(&engine->monitor);
    free(engine);
}

/* `flush_at` stays due until the end, so that every other worker waits for the lock rather than
 * read what is about to go. */
static void flush_if_due(struct engine *engine, int64_t now) {
    if (now < engine->flush_at)
        return;
    loader_supersede(engine->loader, text_of(""));
    catalog_flush(engine->catalog, now);
    change_log_announce(&engine->catalog->changes, NOTICE_PREFIX, text_of(""));
    sizing_flush(&engine->monitor.sizing);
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
