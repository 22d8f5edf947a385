/* One cache's upstream, and what protects it: a limit on requests in flight, a bounded queue
 * behind that, and a circuit breaker. All three are shared by the workers and guarded by the
 * source's lock, which is taken with no other held except a stripe's.
 *
 * The breaker opens after `breaker_failures` failures in a row, and requests then fail at once.
 * After `breaker_cooldown` one is let through, and its outcome closes the breaker or opens it
 * again. */
#pragma once
#include <event2/event_struct.h>

#include "base/log.h"
#include "loader/loader.h"
#include "upstream/upstream.h"

enum breaker_state { BREAKER_CLOSED, BREAKER_OPEN, BREAKER_PROBING };

struct source {
    struct cache *cache; /* for its name and counters, which a reload does not change */
    struct config *config;
    const struct cache_config *settings;
    const struct upstream_driver *driver;
    int64_t created; /* entries written before may have come from another upstream */
    _Atomic unsigned references;
    _Atomic bool retired;
    struct log_limit log_limit;

    pthread_mutex_t lock;
    uint64_t in_flight, queued;
    struct list queue;
    enum breaker_state breaker;
    uint64_t failures_in_a_row;
    int64_t probe_at;
    _Atomic int64_t alive_until; /* load_timeout after its last answer */

    struct pooled_client *clients[]; /* each belongs to its worker */
};

struct source *source_create(struct cache *cache, struct config *config, struct error *error);
/* Drops the cache's reference. Requests in flight carry on. */
void source_retire(struct source *source);

struct source_status {
    enum breaker_state breaker;
    uint64_t in_flight, queued, failures_in_a_row;
};
struct source_status source_status(struct source *source);
const char *source_breaker_name(enum breaker_state state);

/* One request on its way through those protections to a driver, with a time limit on the whole. */
struct call {
    struct upstream_request request;
    struct source *source;
    struct loader_worker *worker;
    /* Runs once, from the worker's loop, and may free the call. */
    void (*finish)(struct call *call, const struct upstream_reply *reply);

    enum { CALL_REFUSED, CALL_QUEUED, CALL_GRANTED, CALL_ADMITTED, CALL_SENT } state;
    const char *cause; /* why it is to fail, once that is known */
    bool probes, delayed;
    struct list in_worker, in_queue;
    struct message grant;
    struct event timer;
};

/* The caller has filled in `finish`, and of the request all but `id` and `done`. */
void call_start(struct call *call, struct loader_worker *worker, struct source *source,
                int64_t timeout);
