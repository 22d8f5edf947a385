/* What all connections share: the caches, the loader, and the state behind the monitoring
 * commands. Any thread may use it; pointers change only while the workers are paused. */
#pragma once
#include "command/credentials.h"
#include "loader/loader.h"
#include "monitor/connection_list.h"
#include "monitor/hotkeys.h"
#include "monitor/prefix_counts.h"
#include "monitor/sizing.h"
#include "monitor/watch.h"

/* X(constant, name, kind, help). `stats` and /metrics follow from this. */
#define SERVER_COUNTERS(X)                                                                         \
    X(TOTAL_CONNECTIONS, "total_connections", TOTAL, "Connections accepted")                       \
    X(REJECTED_CONNECTIONS, "rejected_connections", TOTAL, "Connections refused at the limit")     \
    X(SHED_CONNECTIONS, "shed_connections", TOTAL, "Stalled connections closed to free memory")    \
    X(IDLE_KICKS, "idle_kicks", TOTAL, "Connections closed for being idle")                        \
    X(CONN_YIELDS, "conn_yields", TOTAL, "Times that a busy connection let others go first")       \
    X(LISTEN_DISABLED_NUM, "listen_disabled_num", TOTAL, "Times that accepting was paused")        \
    X(LISTEN_DISABLED_US, "time_in_listen_disabled_us", TOTAL, "Microseconds of those pauses")     \
    X(BYTES_READ, "bytes_read", TOTAL, "Bytes received from clients")                              \
    X(BYTES_WRITTEN, "bytes_written", TOTAL, "Bytes sent to clients")                              \
    X(CMD_FLUSH, "cmd_flush", TOTAL, "Flush commands")                                             \
    X(CMD_META, "cmd_meta", TOTAL, "Meta debug (me) commands")                                     \
    X(AUTH_CMDS, "auth_cmds", TOTAL, "Logins tried")                                               \
    X(AUTH_ERRORS, "auth_errors", TOTAL, "Logins refused")                                         \
    X(SSL_HANDSHAKE_ERRORS, "ssl_handshake_errors", TOTAL, "TLS handshakes that failed")           \
    X(SSL_NEW_SESSIONS, "ssl_new_sessions", TOTAL, "TLS handshakes that resumed no session")       \
    X(WATCHER_SENT, "log_watcher_sent", TOTAL, "Lines queued for watchers")                        \
    X(WATCHER_SKIPPED, "log_watcher_skipped", TOTAL, "Lines dropped for slow watchers")

enum server_counter {
#define X(constant, name, kind, help) SERVER_##constant,
    SERVER_COUNTERS(X)
#undef X
        SERVER_COUNTER_NAMES,
};
extern const struct counter_info server_counter_info[SERVER_COUNTER_NAMES];

enum { SIZE_CLASS = 32, SIZE_CLASSES = MIB / SIZE_CLASS + 1 };

struct engine {
    struct catalog *catalog;
    struct loader *loader;
    struct counters counters;
    struct credentials *credentials; /* NULL if nobody need log in */
    struct watch *watch;
    struct detail *detail;
    struct hotkeys *hotkeys;
    struct sizing sizing;
    _Atomic uint64_t *sizes;  /* entries in each size class; NULL without track_sizes */
    _Atomic int64_t flush_at; /* of a delayed flush, or CLOCK_NEVER */
    int64_t started;
    bool debug_commands;
    _Atomic bool crawler_enabled; /* only reported */

    /* Set by the server. */
    bool (*refresh_certificates)(void *server, struct error *error);
    void *server;
    _Atomic int64_t certificates_loaded_at;
    _Atomic bool accepting;
    _Atomic unsigned io_uring_workers;

    _Alignas(CACHE_LINE) _Atomic uint64_t connections;
    _Atomic uint64_t sessions_begun;
    _Atomic uint64_t evicted_idle_seconds; /* of a recently evicted entry */
    struct connection_list peers;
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
    counters_add(&engine->counters, which, amount);
}

struct sizing_reads engine_reads(const struct engine *engine);
/* After the memory limit has changed, or the statistics have been reset. */
void engine_restart_sizing(struct engine *engine);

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
