/* What all connections share: the caches, the loader and the monitor. Any thread may use it;
 * pointers change only while the workers are paused. */
#pragma once
#include "command/credentials.h"
#include "loader/loader.h"
#include "monitor/monitor.h"

struct engine {
    struct catalog *catalog;
    struct loader *loader;
    struct credentials *credentials; /* NULL if nobody need log in */
    _Atomic int64_t flush_at;        /* of a delayed flush, or CLOCK_NEVER */
    bool debug_commands;

    /* Set by the server. */
    bool (*refresh_certificates)(void *server, struct error *error);
    void *server;

    struct monitor monitor;
    _Atomic uint64_t sessions_begun;
    _Atomic size_t overtaken_reads; /* see waiting_reads.h */
    pthread_mutex_t flush_lock;
};

/* NULL with the cause on failure. */
struct engine *engine_create(struct config *config, struct error *error);
/* With the workers paused. Takes over `credentials`, even on failure. */
bool engine_configure(struct engine *engine, struct config *config, struct credentials *credentials,
                      struct error *error);
void engine_destroy(struct engine *engine);

static inline const struct config *engine_config(const struct engine *engine) {
    return engine->catalog->config;
}

static inline void engine_count(const struct engine *engine, enum server_counter which,
                                uint64_t amount) {
    counters_add(&engine->monitor.counters, which, amount);
}

/* Empties the caches at `when`, in place of any flush planned before. Inside an epoch. */
void engine_flush(struct engine *engine, int64_t when, int64_t now);
void engine_flush_now_due(struct engine *engine, int64_t now);

/* Enters an epoch and returns the time, having first carried out a delayed flush that is due. */
static inline int64_t engine_enter(struct engine *engine) {
    int64_t now = clock_now();
    epoch_enter();
    if (UNLIKELY(now >= LOAD_ACQUIRE(&engine->flush_at)))
        engine_flush_now_due(engine, now);
    return now;
}

/* The moment that a client's time stands for: CLOCK_NEVER for 0, and `now` if it has passed. */
int64_t engine_deadline(int64_t exptime, int64_t now);
/* The Unix time in seconds of a moment. */
int64_t engine_unix_time(int64_t moment, int64_t now);
