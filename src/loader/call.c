/* A request's way to the driver and back: a slot, the breaker, memory for its value, a client. */
#include "loader/clients.h"

/* After this many loads have found no room, with no small answer among them, the next ones are
 * expected to be large too. */
enum { LOADS_BEFORE_GUESSING = 4, SMALL_VALUE_MOST = 4095 };

#define CAUSE_BREAKER_OPEN "the circuit breaker is open"

static bool is_load(const struct call *call) {
    return call->request.operation == UPSTREAM_LOAD;
}

/* The functions from here to pass_on_slot need the source's lock. */

static struct breaker *breaker_of(const struct call *call) {
    return is_load(call) ? &call->source->breaker : &call->source->write_breaker;
}

static uint64_t key_hash(const struct call *call) {
    return XXH3_64bits(call->request.key.data, call->request.key.length);
}

static uint64_t *find_failed_write(const struct call *call) {
    uint64_t hash = key_hash(call);
    for (size_t i = 0; i < FAILED_WRITES_KEPT; i++)
        if (call->source->failed_writes[i] == hash)
            return &call->source->failed_writes[i];
    return NULL;
}

static bool is_suspect(const struct call *call) {
    return is_load(call) ? call->suspect : find_failed_write(call) != NULL;
}

static enum breaker_verdict judge(const struct call *call) {
    const struct source *source = call->source;
    if (!is_load(call) && breaker_judge(&source->breaker, source->settings, false) == BREAKER_STOP)
        return BREAKER_STOP;
    return breaker_judge(breaker_of(call), source->settings, is_suspect(call));
}

static void note_answer(struct call *call) {
    struct source *source = call->source;
    const struct cache_config *settings = source->settings;
    source->alive_until = clock_after(clock_now(), settings->load_timeout);
    if (breaker_note_answer(&source->breaker))
        log_line(LOG_ALWAYS, "[cache %s] the upstream has recovered", settings->name);
    if (is_load(call))
        return;
    if (breaker_note_answer(&source->write_breaker))
        log_line(LOG_ALWAYS, "[cache %s] the upstream takes writes again", settings->name);
    uint64_t *failed_write = find_failed_write(call);
    if (failed_write)
        *failed_write = 0;
}

/* An upstream that cannot be reached fails loads and writes alike, whatever the key. */
static void note_failure(struct call *call, bool unreachable) {
    struct source *source = call->source;
    const struct cache_config *settings = source->settings;
    bool suspect = !unreachable && is_suspect(call);
    bool main_probe = is_load(call) && call->probes;
    if ((is_load(call) || unreachable) &&
        breaker_note_failure(&source->breaker, settings, suspect, main_probe)) {
        log_line(LOG_ALWAYS, "[cache %s] circuit breaker open after %llu failures in a row",
                 settings->name, (unsigned long long)source->breaker.failures_in_a_row);
        cache_count(source->cache, COUNT_BREAKER_OPENS);
    }
    if (is_load(call))
        return;
    if (breaker_note_failure(&source->write_breaker, settings, suspect, call->probes))
        log_line(LOG_ALWAYS, "[cache %s] writes are paused after %llu failures in a row",
                 settings->name, (unsigned long long)source->write_breaker.failures_in_a_row);
    if (!find_failed_write(call))
        source->failed_writes[source->next_failed_write++ % FAILED_WRITES_KEPT] = key_hash(call);
}

static void tell_breaker(struct call *call, const struct upstream_reply *reply) {
    if (reply->status < UPSTREAM_REFUSED)
        note_answer(call);
    else if (reply->status == UPSTREAM_FAILED)
        note_failure(call, reply->unreachable);
    else if (call->probes)
        breaker_cancel_probe(breaker_of(call));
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
    if (call->state == CALL_AWAITS_MEMORY)
        event_del(&call->guess_timer);
    reserve_end_claim(&call->claim);
    if (call->state != CALL_REFUSED) {
        pthread_mutex_lock(&source->lock);
        tell_breaker(call, reply);
        pass_on_slot(source);
        pthread_mutex_unlock(&source->lock);
    }
    if (reply->status >= UPSTREAM_REFUSED && !call->worker->stopping)
        log_limited(&source->log_limit, "[cache %s] %s failed: %s", source->settings->name,
                    is_load(call) ? "load" : "write-through", reply->cause);
    call->finish(call, reply);
    source_release(source);
}

/* Only a request that reached the upstream can count against it; and one that spent part of its
 * time waiting here, only if the upstream is answering no others. */
static void fail(struct call *call) {
    bool blames = call->state == CALL_SENT && !call->worker->stopping &&
                  !(call->delayed && clock_now() < call->source->alive_until);
    call->key_at_fault = blames;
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

static void submit(struct call *call) {
    struct pooled_client *pooled = clients_current(call->source, call->worker);
    call->state = CALL_ADMITTED;
    if (!pooled || !call->source->driver->submit(pooled->client, &call->request)) {
        fail_soon(call, "out of memory");
        return;
    }
    pooled->outstanding++;
    call->client = pooled;
    call->state = CALL_SENT;
}

static void on_memory_granted(struct reserve_claim *claim) {
    struct call *call = CONTAINER_OF(claim, struct call, claim);
    event_del(&call->guess_timer);
    call->claimed = claim->granted;
    call->request.claim = claim;
    submit(call);
}

static void on_guess_timer(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct call *call = argument;
    reserve_end_claim(&call->claim);
    submit(call);
}

/* The call keeps its slot meanwhile, so max_loads also bounds the loads that wait for memory. */
static void wait_for_memory(struct call *call, size_t bytes) {
    call->state = CALL_AWAITS_MEMORY;
    call->delayed = true;
    evtimer_assign(&call->guess_timer, call->worker->base, on_guess_timer, call);
    reserve_wait_for_reply(&call->claim, bytes, on_memory_granted);
}

/* While memory is short and the values are large, a request sent without a claim would be wasted.
 * So the load queues first, for as much as the last one needed. Its value may be small after all,
 * so it waits on this guess for a quarter of load_wait at most. */
static void submit_or_guess(struct call *call) {
    struct source *source = call->source;
    bool expects_no_room = is_load(call) && !call->probes &&
                           source->loads_without_room >= LOADS_BEFORE_GUESSING &&
                           reserve_is_short();
    if (!expects_no_room) {
        submit(call);
        return;
    }
    struct timeval patience = clock_timeval(source->settings->load_wait / 4);
    wait_for_memory(call, source->last_claim);
    evtimer_add(&call->guess_timer, &patience);
}

/* What to claim for a load that found no room, or 0 if no claim can help. */
static size_t claim_for(const struct call *call, size_t length) {
    size_t largest = reserve_largest_claim();
    size_t needed = length ? blob_footprint(length) : 0;
    if (needed > largest)
        return 0;
    if (needed > call->claimed)
        return needed;
    size_t most = min_u64(blob_footprint(call->source->settings->max_load_size), largest);
    return most > call->claimed ? most : 0;
}

static void on_no_room(struct call *call, size_t length) {
    struct source *source = call->source;
    size_t bytes = claim_for(call, length);
    if (!bytes) {
        bool never_fits = blob_footprint(length ? length : source->settings->max_load_size) >
                          reserve_largest_claim();
        call->cause = never_fits ? "the value is too large for the memory that loads may use; "
                                   "raise the memory setting"
                                 : "out of memory";
        fail(call);
        return;
    }
    /* The upstream did answer, and a probe must not keep the others out while it waits. */
    pthread_mutex_lock(&source->lock);
    note_answer(call);
    pthread_mutex_unlock(&source->lock);
    call->probes = false;
    source->last_claim = bytes;
    source->loads_without_room++;
    wait_for_memory(call, bytes);
}

static bool is_small_answer(const struct upstream_reply *reply) {
    return reply->status == UPSTREAM_NOT_FOUND ||
           (reply->status == UPSTREAM_OK && reply->value->length <= SMALL_VALUE_MOST);
}

/* A write that FAILED may have been carried out, or may be yet. */
static bool may_repeat(const struct call *call, enum upstream_status status) {
    if (call->repeated)
        return false;
    return status == UPSTREAM_REFUSED || (status == UPSTREAM_FAILED && is_load(call));
}

static void on_reply(struct upstream_request *request, const struct upstream_reply *reply) {
    struct call *call = CONTAINER_OF(request, struct call, request);
    struct source *source = call->source;
    call->client->outstanding--;
    call->state = CALL_ADMITTED;
    bool replaced = reply->outdated && clients_note_outdated(call->client);
    if (replaced && may_repeat(call, reply->status)) {
        call->repeated = true;
        submit(call);
    } else if (reply->status == UPSTREAM_NO_MEMORY && is_load(call)) {
        on_no_room(call, reply->memory_wanted);
    } else {
        if (source->loads_without_room && is_load(call) && is_small_answer(reply))
            source->loads_without_room = 0;
        call->key_at_fault = reply->status >= UPSTREAM_REFUSED && !reply->unreachable;
        conclude(call, reply);
    }
}

/* Called with the source's lock by a call that has a slot, and releases the lock. */
static void send_call(struct call *call) {
    enum breaker_verdict verdict = judge(call);
    call->state = CALL_ADMITTED;
    call->probes = verdict == BREAKER_PROBE;
    if (call->probes)
        breaker_begin_probe(breaker_of(call));
    pthread_mutex_unlock(&call->source->lock);
    if (verdict == BREAKER_STOP)
        reject(call, CAUSE_BREAKER_OPEN);
    else
        submit_or_guess(call);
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
    } else if (call->state == CALL_AWAITS_MEMORY) {
        cause = "timed out waiting for memory";
    }
    bool granted = call->state == CALL_GRANTED;
    pthread_mutex_unlock(&source->lock);
    if (!call->cause)
        call->cause = cause;
    /* A message that grants this call its turn is on its way, and points to the call. The call must
     * therefore stay until that arrives. */
    if (granted)
        return;
    if (call->state == CALL_SENT) {
        source->driver->cancel(call->client->client, &call->request);
        call->client->outstanding--;
    }
    fail(call);
}

static void on_timer(UNUSED evutil_socket_t descriptor, UNUSED short what, void *call) {
    give_up(call, "timed out after load_timeout");
}

void call_start(struct call *call, struct loader_worker *worker, struct source *source,
                int64_t timeout) {
    const struct cache_config *settings = source->settings;
    call->request.pattern = &settings->keys;
    call->request.id = pattern_id(&settings->keys, call->request.key);
    call->request.done = on_reply;
    call->source = source;
    call->worker = worker;
    call->state = CALL_REFUSED;
    call->cause = NULL;
    call->probes = call->repeated = call->key_at_fault = false;
    call->claim = (struct reserve_claim){0};
    call->claimed = 0;
    call->delayed = timeout < settings->load_timeout / 2;
    source_retain(source);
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
    if (judge(call) == BREAKER_STOP) {
        reject(call, CAUSE_BREAKER_OPEN);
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
