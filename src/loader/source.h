/* One cache's upstream, and what protects it: a limit on requests in flight, a bounded queue
 * behind that, and two circuit breakers. They are shared by the workers and guarded by the
 * source's lock, which is taken with no other held except a stripe's.
 *
 * The main breaker stops every request. Writes have a second one, which stops only writes, because
 * an upstream that fails them may still serve loads. */
#pragma once
#include <event2/event_struct.h>

#include "base/log.h"
#include "loader/breaker.h"
#include "loader/loader.h"
#include "upstream/upstream.h"

enum { FAILED_WRITES_KEPT = 16 };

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
    struct breaker breaker, write_breaker;
    uint64_t failed_writes[FAILED_WRITES_KEPT]; /* hashes of the write breaker's suspects */
    unsigned next_failed_write;
    _Atomic int64_t alive_until; /* the time of its last answer, plus load_timeout */

    /* Loads that found no room for their values since the last small answer, and the last one's
     * need. */
    _Atomic unsigned loads_without_room;
    _Atomic size_t last_claim;

    /* For clients.c. */
    _Atomic uint64_t generation;
    int64_t next_replacement_at; /* guarded by the lock */
    _Atomic int64_t ca_file_check_at;
    _Atomic uint64_t ca_file_version;
    struct pooled_client *clients[]; /* each belongs to its worker */
};

struct source *source_create(struct cache *cache, struct config *config, struct error *error);
void source_retain(struct source *source);
void source_release(struct source *source);
/* Drops the cache's reference. Requests in flight carry on. */
void source_retire(struct source *source);

struct source_status {
    enum breaker_state breaker;
    uint64_t in_flight, queued, failures_in_a_row;
};
struct source_status source_status(struct source *source);
const char *source_breaker_name(enum breaker_state state);

enum call_state {
    CALL_REFUSED,       /* it has none of the max_loads slots, and is not waiting for one */
    CALL_QUEUED,        /* waiting for a slot */
    CALL_GRANTED,       /* a message that gives it a slot is on its way to its worker */
    CALL_ADMITTED,      /* it has a slot, as in the states below */
    CALL_AWAITS_MEMORY, /* queueing in the reserve */
    CALL_SENT,          /* with the driver */
};

/* One request on its way through those protections to a driver, with a time limit on the whole.
 * It is sent again if its value found no room, or if its connection was out of date. See call.c. */
struct call {
    struct upstream_request request;
    struct source *source;
    struct loader_worker *worker;
    /* Runs once, from the worker's loop, and may free the call. */
    void (*finish)(struct call *call, const struct upstream_reply *reply);
    bool suspect;      /* the key's last request failed; the caller sets this for a load */
    bool key_at_fault; /* for `finish`: it failed, and neither larder nor the network is why */

    enum call_state state;
    const char *cause;            /* why it is to fail, once that is known */
    bool probes;                  /* it is its breaker's probe */
    bool delayed;                 /* it spent part of its time waiting here */
    bool repeated;                /* it has been sent again on a fresh client */
    struct pooled_client *client; /* while it is SENT */
    struct reserve_claim claim;
    size_t claimed; /* what the claim was last granted */
    struct list in_worker, in_queue;
    struct message grant;
    struct event timer, guess_timer;
};

/* The caller has filled in `finish`, and of the request all but `id` and `done`. */
void call_start(struct call *call, struct loader_worker *worker, struct source *source,
                int64_t timeout);
