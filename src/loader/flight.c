/* A flight from its start to its last waiter's answer. */
#include <stdlib.h>

#include "base/tags.h"
#include "loader/flight_table.h"
#include "memory/reserve.h"

/* With the driver's own state for a request that it has queued. */
#define FLIGHT_CHARGE (sizeof(struct flight) + 512)

/* Belongs to its worker, apart from `link`. */
struct waiter {
    struct list link;
    struct flight *flight;
    struct loader_worker *worker;
    struct cache *cache;
    load_callback *done; /* NULL once it needs no answer */
    void *context;
    uint64_t asked;
    struct event *timer;
    struct message landed;
};

static void release(struct flight *flight) {
    if (atomic_fetch_sub(&flight->references, 1) != 1)
        return;
    value_release(&flight->entry.value);
    reserve_release(FLIGHT_CHARGE + (flight->tags ? flight->entry.tags.length : 0));
    free(flight->tags);
    free(flight);
}

static void free_waiter(struct waiter *waiter) {
    if (waiter->timer)
        event_free(waiter->timer);
    release(waiter->flight);
    free(waiter);
}

static void on_landed(struct message *message) {
    struct waiter *waiter = CONTAINER_OF(message, struct waiter, landed);
    const struct flight *flight = waiter->flight;
    if (waiter->done && flight->outdated && waiter->asked > flight->stamp) {
        waiter->done(waiter->context, LOAD_OUTDATED, NULL);
    } else if (waiter->done) {
        if (flight->stale)
            cache_count(waiter->cache, COUNT_STALE_HITS);
        waiter->done(waiter->context, flight->status, &flight->entry);
    }
    free_waiter(waiter);
}

static void count_outcome(const struct flight *flight, enum upstream_status status) {
    const struct cache *cache = flight->call.source->cache;
    cache_count_load_time(cache, clock_microseconds() - flight->started_us);
    if (status >= UPSTREAM_REFUSED)
        cache_count(cache, COUNT_LOAD_FAILURE);
    else if (status == UPSTREAM_NOT_FOUND)
        cache_count(cache, COUNT_LOAD_NOT_FOUND);
    else
        cache_count(cache, COUNT_LOAD_SUCCESS);
}

/* Returns whether the reply has a value that is to be stored compressed. */
static bool compress(const struct flight *flight, const struct upstream_reply *reply, char *room,
                     struct value *compressed) {
    const struct cache *cache = flight->call.source->cache;
    if (!cache->compression || reply->status != UPSTREAM_OK)
        return false;
    struct text plain = {reply->value->data, reply->value->length};
    return compression_for_write(cache, flight->hash, plain, room, compressed);
}

static void land(struct call *call, const struct upstream_reply *reply) {
    struct flight *flight = CONTAINER_OF(call, struct flight, call);
    char room[COMPRESSION_ROOM];
    struct value compressed;
    epoch_enter();
    bool shrank = compress(flight, reply, room, &compressed);
    pthread_mutex_lock(&flight->stripe->lock);
    load_result_apply(flight, reply, shrank ? &compressed : NULL);
    count_outcome(flight, reply->status);
    list_remove(&flight->link);
    flight->landed = true;
    pthread_mutex_unlock(&flight->stripe->lock);
    if (shrank)
        blob_release(compressed.blob);
    epoch_leave();
    /* Nobody else touches the list of a flight that has landed. */
    for (struct list *node; (node = list_pop(&flight->waiters));) {
        struct waiter *waiter = CONTAINER_OF(node, struct waiter, link);
        if (waiter->worker == call->worker)
            on_landed(&waiter->landed);
        else
            mailbox_post(waiter->worker->mailbox, &waiter->landed, on_landed);
    }
    release(flight);
    epoch_throttle();
}

/* `old` is the entry being replaced, if any, found since `stamp` was taken. The flight is in the
 * table but not started. */
static struct flight *create(const struct catalog *catalog, uint64_t stamp, struct stripe *stripe,
                             const struct source *source, const struct probe *probe,
                             const struct entry *old, int64_t now) {
    /* A validator means something only to the upstream that gave it. */
    int64_t known_since = max_i64(source->created, catalog->rerouted_at);
    bool conditional = old && !(old->marks & ENTRY_STALE) && old->written > known_since;
    struct text validator = conditional ? old->validator : (struct text){0};
    struct flight *flight = malloc(sizeof *flight + probe->key.length + validator.length);
    if (!flight)
        return NULL;
    reserve_charge(FLIGHT_CHARGE);
    *flight = (struct flight){.stripe = stripe,
                              .stamp = stamp,
                              .references = 1,
                              .hash = probe->hash,
                              .started_us = clock_microseconds()};
    char *end = text_put(flight->bytes, probe->key);
    flight->call.finish = land;
    flight->call.suspect = back_off_find(&stripe->failing, probe->hash, now) != NULL;
    flight->call.request = (struct upstream_request){.operation = UPSTREAM_LOAD,
                                                     .key = {flight->bytes, probe->key.length}};
    if (validator.length) {
        flight->entry = *old;
        flight->entry.validator = (struct text){0};
        if (value_hold(&flight->entry.value)) {
            text_put(end, validator);
            flight->entry.validator = flight->call.request.validator =
                (struct text){end, validator.length};
        }
    }
    list_init(&flight->waiters);
    list_append(&stripe->flights, &flight->link);
    return flight;
}

static void unlock_and_start(struct flight *flight, struct loader_worker *worker,
                             struct source *source) {
    pthread_mutex_unlock(&flight->stripe->lock);
    call_start(&flight->call, worker, source, source->settings->load_timeout);
}

/* Returns whether the caller is to free the waiter. If not, a message on its way does that. */
static bool stop_waiting(struct waiter *waiter) {
    struct flight *flight = waiter->flight;
    waiter->done = NULL;
    pthread_mutex_lock(&flight->stripe->lock);
    bool landed = flight->landed;
    if (!landed)
        list_remove(&waiter->link);
    pthread_mutex_unlock(&flight->stripe->lock);
    if (landed && waiter->timer)
        event_del(waiter->timer);
    return !landed;
}

void loader_abandon(struct waiter *waiter) {
    if (stop_waiting(waiter))
        free_waiter(waiter);
}

/* Finds the expired value of a key whose last load failed. The caller releases `entry->value`. */
static bool hold_stand_in(const struct waiter *waiter, struct entry *entry) {
    struct text key = waiter->flight->call.request.key;
    const struct cache *cache = catalog_route(waiter->worker->loader->catalog, key);
    if (!cache->config->stale_if_error)
        return false;
    int64_t now = clock_now();
    epoch_enter();
    struct probe probe = store_probe(cache->store, key);
    bool held = store_read(&probe, now, false, entry) == LOOKUP_EXPIRED && entry->failures &&
                may_stand_in(cache, entry, now) && value_hold(&entry->value);
    epoch_leave();
    entry->key = key;
    entry->validator = (struct text){0};
    entry->tags = TAGS_UNKNOWN;
    return held;
}

static void on_load_wait(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct waiter *waiter = argument;
    load_callback *done = waiter->done;
    void *context = waiter->context;
    struct entry entry;
    bool stands_in = hold_stand_in(waiter, &entry);
    cache_count(waiter->cache, stands_in ? COUNT_STALE_HITS : COUNT_LOAD_WAIT_EXPIRED);
    bool frees = stop_waiting(waiter);
    if (stands_in) {
        done(context, LOAD_FOUND, &entry);
        value_release(&entry.value);
    } else {
        done(context, LOAD_PENDING, NULL);
    }
    /* Last, because the entry's key is the flight's. */
    if (frees)
        free_waiter(waiter);
}

/* Starts the waiter's timer. It needs none unless load_wait is below load_timeout, because the
 * flight's own timer then answers it in time. */
static bool arm(struct waiter *waiter, const struct cache_config *settings) {
    if (settings->load_wait >= settings->load_timeout)
        return true;
    struct timeval limit = clock_timeval(settings->load_wait);
    waiter->timer = evtimer_new(waiter->worker->base, on_load_wait, waiter);
    return waiter->timer && evtimer_add(waiter->timer, &limit) == 0;
}

static enum load_status fail_for_memory(struct cache *cache) {
    cache_count(cache, COUNT_LOAD_FAILURE);
    log_limited(&cache->source->log_limit, "[cache %s] load failed: out of memory", cache->name);
    return LOAD_FAILED;
}

static bool is_backing_off(struct stripe *stripe, const struct probe *probe, int64_t now) {
    const struct failing_key *key = back_off_find(&stripe->failing, probe->hash, now);
    /* `now` was read before the lock was taken, and a wait may have ended since. */
    return key && clock_now() < key->retry_at;
}

/* `expired` is the key's expired entry, if it has one. */
static enum load_status answer_without_loading(struct cache *cache, const struct entry *expired,
                                               int64_t now) {
    cache_count(cache, COUNT_LOAD_REJECTED);
    if (!expired || !may_stand_in(cache, expired, now))
        return LOAD_FAILED;
    cache_count(cache, COUNT_STALE_HITS);
    return LOAD_FOUND;
}

enum load_status loader_load(struct loader_worker *worker, struct cache *cache,
                             const struct probe *probe, int64_t now, uint64_t asked,
                             struct entry *entry, load_callback *done, void *context,
                             struct waiter **waiting) {
    struct stripe *stripe = stripe_lock(worker->loader, probe->hash);
    uint64_t stamp = purges_stamp(&worker->loader->catalog->purges, now);
    enum lookup lookup = store_read(probe, now, true, entry);
    if (lookup == LOOKUP_FOUND) {
        pthread_mutex_unlock(&stripe->lock);
        cache_count(cache, COUNT_LOAD_COALESCED);
        return entry->marks & ENTRY_ABSENT ? LOAD_NOT_FOUND : LOAD_FOUND;
    }
    struct flight *flight = stripe_find(stripe, probe);
    bool joins = flight != NULL;
    const struct entry *expired = lookup == LOOKUP_EXPIRED ? entry : NULL;
    if (!joins && is_backing_off(stripe, probe, now)) {
        pthread_mutex_unlock(&stripe->lock);
        return answer_without_loading(cache, expired, now);
    }
    struct waiter *waiter = malloc(sizeof *waiter);
    if (waiter)
        *waiter = (struct waiter){
            .worker = worker, .cache = cache, .done = done, .context = context, .asked = asked};
    if (!waiter || !arm(waiter, cache->config) ||
        (!joins && !(flight = create(worker->loader->catalog, stamp, stripe, cache->source, probe,
                                     expired, now)))) {
        pthread_mutex_unlock(&stripe->lock);
        if (waiter && waiter->timer)
            event_free(waiter->timer);
        free(waiter);
        return fail_for_memory(cache);
    }
    waiter->flight = flight;
    flight->references++;
    flight->awaited = true;
    list_append(&flight->waiters, &waiter->link);
    if (joins) {
        pthread_mutex_unlock(&stripe->lock);
        cache_count(cache, COUNT_LOAD_COALESCED);
    } else {
        unlock_and_start(flight, worker, cache->source);
    }
    *waiting = waiter;
    return LOAD_PENDING;
}

void loader_refresh(struct loader_worker *worker, struct cache *cache, const struct probe *probe,
                    int64_t now, bool forced) {
    struct stripe *stripe = stripe_lock(worker->loader, probe->hash);
    uint64_t stamp = purges_stamp(&worker->loader->catalog->purges, now);
    struct flight *flight = NULL;
    if (!stripe_find(stripe, probe)) {
        struct transaction transaction;
        store_begin(&transaction, probe, now);
        bool found = transaction.lookup == LOOKUP_FOUND;
        if (forced || (found && loader_refresh_due(cache, &transaction.old, now)))
            flight = create(worker->loader->catalog, stamp, stripe, cache->source, probe,
                            found ? &transaction.old : NULL, now);
        if (flight && found && cache->config->refresh_after_write) {
            /* Mark the entry as not due for a refresh while this one runs. Otherwise each reader of
             * a hot key would take the stripe's lock to find that out. */
            struct entry entry = transaction.old;
            entry.retry_at = clock_after(now, cache->config->load_timeout);
            store_put(&transaction, &entry, PUT_AMEND);
        }
        store_end(&transaction);
    }
    if (!flight) {
        pthread_mutex_unlock(&stripe->lock);
        return;
    }
    flight->refreshes = true;
    cache_count(cache, COUNT_REFRESHES);
    unlock_and_start(flight, worker, cache->source);
}
