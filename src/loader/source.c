#include "loader/source.h"

#include <stdlib.h>

/* A driver's pool on one worker. It holds a reference to the source. */
struct pooled_client {
    struct list link;
    struct source *source;
    struct upstream_client *client;
    size_t outstanding;
};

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

static void release(struct source *source) {
    if (atomic_fetch_sub(&source->references, 1) != 1)
        return;
    pthread_mutex_destroy(&source->lock);
    config_release(source->config);
    free(source);
}

void source_retire(struct source *source) {
    source->retired = true;
    release(source);
}

struct source_status source_status(struct source *source) {
    pthread_mutex_lock(&source->lock);
    struct source_status status = {source->breaker, source->in_flight, source->queued,
                                   source->failures_in_a_row};
    pthread_mutex_unlock(&source->lock);
    return status;
}

const char *source_breaker_name(enum breaker_state state) {
    return state == BREAKER_CLOSED ? "closed" : state == BREAKER_OPEN ? "open" : "probing";
}

static struct pooled_client *client_for(struct source *source, struct loader_worker *worker) {
    struct pooled_client *pooled = source->clients[worker->index];
    if (pooled)
        return pooled;
    pooled = calloc(1, sizeof *pooled);
    if (!pooled || !(pooled->client = source->driver->open(worker->base, source->settings))) {
        free(pooled);
        return NULL;
    }
    pooled->source = source;
    source->references++;
    list_append(&worker->clients, &pooled->link);
    return source->clients[worker->index] = pooled;
}

void loader_worker_tidy(struct loader_worker *worker) {
    LIST_EACH (node, &worker->clients) {
        struct pooled_client *pooled = CONTAINER_OF(node, struct pooled_client, link);
        struct source *source = pooled->source;
        if (pooled->outstanding || !(source->retired || worker->stopping))
            continue;
        source->driver->close(pooled->client);
        source->clients[worker->index] = NULL;
        list_remove(node);
        free(pooled);
        release(source);
    }
}

/* The next three need the source's lock. */
static bool breaker_blocks(const struct source *source) {
    return source->breaker == BREAKER_PROBING ||
           (source->breaker == BREAKER_OPEN && clock_now() < source->probe_at);
}

static void breaker_record(struct source *source, const struct call *call,
                           enum upstream_status status) {
    const struct cache_config *settings = source->settings;
    if (status == UPSTREAM_REFUSED) {
        if (call->probes && source->breaker == BREAKER_PROBING)
            source->breaker = BREAKER_OPEN;
    } else if (status != UPSTREAM_FAILED) {
        if (source->breaker != BREAKER_CLOSED)
            log_line(LOG_ALWAYS, "[cache %s] the upstream has recovered", settings->name);
        source->breaker = BREAKER_CLOSED;
        source->failures_in_a_row = 0;
        source->alive_until = clock_after(clock_now(), settings->load_timeout);
    } else if (++source->failures_in_a_row == settings->breaker_failures ||
               (call->probes && source->breaker == BREAKER_PROBING)) {
        if (source->breaker == BREAKER_CLOSED) {
            log_line(LOG_ALWAYS, "[cache %s] circuit breaker open after %llu failures in a row",
                     settings->name, (unsigned long long)source->failures_in_a_row);
            cache_count(source->cache, COUNT_BREAKER_OPENS);
        }
        source->breaker = BREAKER_OPEN;
        source->probe_at = clock_after(clock_now(), settings->breaker_cooldown);
    }
}

static void on_grant(struct message *message);

static void pass_on_slot(struct source *source) {
    struct list *node = list_pop(&source->queue);
    if (!node) {
        source->in_flight--;
        return;
    }
    struct call *next = CONTAINER_OF(node, struct call, in_queue);
    source->queued--;
    next->state = CALL_GRANTED;
    mailbox_post(next->worker->mailbox, &next->grant, on_grant);
}

static void conclude(struct call *call, const struct upstream_reply *reply) {
    struct source *source = call->source;
    event_del(&call->timer);
    list_remove(&call->in_worker);
    if (call->state == CALL_SENT)
        source->clients[call->worker->index]->outstanding--;
    if (call->state != CALL_REFUSED) {
        pthread_mutex_lock(&source->lock);
        breaker_record(source, call, reply->status);
        pass_on_slot(source);
        pthread_mutex_unlock(&source->lock);
    }
    if (reply->status >= UPSTREAM_REFUSED && !call->worker->stopping)
        log_limited(&source->log_limit, "[cache %s] %s failed: %s", source->settings->name,
                    call->request.operation == UPSTREAM_LOAD ? "load" : "write-through",
                    reply->cause);
    call->finish(call, reply);
    release(source);
}

static void on_reply(struct upstream_request *request, const struct upstream_reply *reply) {
    conclude(CONTAINER_OF(request, struct call, request), reply);
}

/* Only a request that reached the upstream can count against it; and one that spent part of its
 * time waiting here, only if the upstream is answering no others. */
static void fail(struct call *call) {
    bool blames = call->state == CALL_SENT && !call->worker->stopping &&
                  !(call->delayed && clock_now() < call->source->alive_until);
    conclude(call, &(struct upstream_reply){.status = blames ? UPSTREAM_FAILED : UPSTREAM_REFUSED,
                                            .cause = call->cause});
}

static void fail_soon(struct call *call, const char *cause) {
    call->cause = cause;
    event_active(&call->timer, EV_TIMEOUT, 0);
}

static void reject(struct call *call, const char *cause) {
    cache_count(call->source->cache, COUNT_LOAD_REJECTED);
    fail_soon(call, cause);
}

/* Called with the source's lock by a call that has a slot, and releases the lock. */
static void send_call(struct call *call) {
    struct source *source = call->source;
    bool blocked = breaker_blocks(source);
    call->state = CALL_ADMITTED;
    call->probes = !blocked && source->breaker == BREAKER_OPEN;
    if (call->probes)
        source->breaker = BREAKER_PROBING;
    pthread_mutex_unlock(&source->lock);
    if (blocked) {
        reject(call, "the circuit breaker is open");
        return;
    }
    struct pooled_client *pooled = client_for(source, call->worker);
    if (!pooled || !source->driver->submit(pooled->client, &call->request)) {
        fail_soon(call, "out of memory");
        return;
    }
    pooled->outstanding++;
    call->state = CALL_SENT;
}

static void on_grant(struct message *message) {
    struct call *call = CONTAINER_OF(message, struct call, grant);
    if (call->cause) {
        fail(call);
        return;
    }
    pthread_mutex_lock(&call->source->lock);
    send_call(call);
}

static void give_up(struct call *call, const char *cause) {
    struct source *source = call->source;
    pthread_mutex_lock(&source->lock);
    if (call->state == CALL_QUEUED) {
        list_remove(&call->in_queue);
        source->queued--;
        call->state = CALL_REFUSED;
        cause = "timed out in the queue behind max_loads";
    }
    bool granted = call->state == CALL_GRANTED;
    pthread_mutex_unlock(&source->lock);
    if (!call->cause)
        call->cause = cause;
    /* A grant on its way points to the call, which must wait for it. */
    if (granted)
        return;
    if (call->state == CALL_SENT)
        source->driver->cancel(source->clients[call->worker->index]->client, &call->request);
    fail(call);
}

static void on_timer(UNUSED evutil_socket_t descriptor, UNUSED short what, void *call) {
    give_up(call, "timed out after load_timeout");
}

void call_start(struct call *call, struct loader_worker *worker, struct source *source,
                int64_t timeout) {
    const struct cache_config *settings = source->settings;
    size_t prefix = strlen(settings->prefix);
    call->request.id =
        (struct text){call->request.key.data + prefix, call->request.key.length - prefix};
    call->request.done = on_reply;
    call->source = source;
    call->worker = worker;
    call->state = CALL_REFUSED;
    call->cause = NULL;
    call->probes = false;
    call->delayed = timeout < settings->load_timeout / 2;
    source->references++;
    list_append(&worker->calls, &call->in_worker);
    evtimer_assign(&call->timer, worker->base, on_timer, call);
    struct timeval limit = clock_timeval(timeout);
    if (timeout <= 0 || evtimer_add(&call->timer, &limit) != 0) {
        fail_soon(call,
                  timeout <= 0 ? "timed out behind earlier writes of the key" : "out of memory");
        return;
    }
    pthread_mutex_lock(&source->lock);
    if (source->in_flight < settings->max_loads) {
        source->in_flight++;
        send_call(call);
        return;
    }
    if (breaker_blocks(source)) {
        reject(call, "the circuit breaker is open");
    } else if (source->queued >= settings->max_queued_loads) {
        reject(call, "max_loads are in flight and max_queued_loads are waiting");
    } else {
        call->state = CALL_QUEUED;
        call->delayed = true;
        source->queued++;
        list_append(&source->queue, &call->in_queue);
    }
    pthread_mutex_unlock(&source->lock);
}

void loader_worker_stop(struct loader_worker *worker) {
    worker->stopping = true;
    for (struct list *node; (node = list_pop(&worker->calls));)
        give_up(CONTAINER_OF(node, struct call, in_worker), "shutting down");
}
