#include "command/write_through.h"

#include <stdlib.h>

#include "catalog/validity.h"
#include "command/flash_fetch.h"
#include "command/flash_write.h"
#include "command/key_update.h"
#include "command/shown_tags.h"
#include "command/waiting_reads.h"
#include "command/write.h"
#include "loader/source.h"
#include "loader/write_order.h"

struct write_through {
    struct job job;
    struct write_ticket ticket;
    struct call call;
    struct reserve_claim claim; /* for the value that an append makes */
    struct flash_fetch fetch;   /* of the old value, if an append or incr needs it */
    struct executor *executor;
    struct session *session; /* NULL once it has closed */
    struct request *request;
    struct cache *cache;
    int64_t give_up_at_us;
    bool started, done;
    struct plan plan;
    char *tags; /* the planned entry's, and after them those that the upstream gets */
    struct text sent_tags;
};

static void destroy(struct write_through *write) {
    flash_fetch_end(&write->fetch);
    reserve_end_claim(&write->claim);
    blob_release(write->plan.blob);
    request_release(write->request);
    free(write->tags);
    free(write);
}

/* A reload may have given the key another cache since the last look. */
static struct probe locate(struct write_through *write) {
    write->cache = catalog_route(write->executor->engine->catalog, write->request->key);
    return store_probe(write->cache->store, write->request->key);
}

/* Applies the cache's settings, which a reload may have changed since the plan was made. */
static void update_plan(struct write_through *write) {
    cache_set_lifetimes(write->cache, &write->plan.entry, write->executor->now);
    if (validity_needs_stamp(write->cache)) {
        write->plan.entry.stamp = write->request->stamp;
        write->plan.began_earlier = true;
    }
}

/* Inside an epoch. `request` is NULL if the plan has been made. */
static void finish(struct write_through *write, const struct request *request) {
    struct probe probe = locate(write);
    if (!request && write->plan.action == PLAN_PUT && write->plan.kind == PUT_WRITE)
        update_plan(write);
    write->plan.writer = plan_writer_of(write->request);
    plan_carry_out(&write->plan, write->executor, write->session, write->cache, &probe, request);
    /* The change that a notice told of meanwhile may have reached the upstream after this one. */
    if (write_order_leave(&write->ticket) && write->plan.upstream == UPSTREAM_GETS_VALUE) {
        struct plan removal;
        plan_make_removal(&removal, STATUS_OK);
        plan_carry_out(&removal, write->executor, NULL, write->cache, &probe, NULL);
    }
    write->done = true;
    if (write->session) {
        write->session->wake(write->session);
    } else {
        write_conclude(NULL, write->cache, write->ticket.hash, write->request, &write->plan.result);
        destroy(write);
    }
}

static void fail(struct write_through *write, enum status status) {
    blob_release(write->plan.blob);
    plan_make_removal(&write->plan, status);
    finish(write, NULL);
}

/* A write that failed may still reach the upstream, and its notice must then be applied. */
static void disown_writes(struct cache *cache, uint64_t writer) {
    atomic_compare_exchange_strong(&cache->writer, &writer, hash_remix(writer) | 1);
}

static void on_upstream_reply(struct call *call, const struct upstream_reply *reply) {
    struct write_through *write = CONTAINER_OF(call, struct write_through, call);
    struct executor *executor = write->executor;
    executor_begin(executor);
    cache_count(call->source->cache,
                reply->status == UPSTREAM_OK ? COUNT_WRITE_SUCCESS : COUNT_WRITE_FAILURE);
    if (reply->status != UPSTREAM_OK && call->request.writer)
        disown_writes(call->source->cache, call->request.writer);
    if (reply->status == UPSTREAM_OK)
        finish(write, NULL);
    else
        fail(write, STATUS_UPSTREAM_FAILED);
    executor_end(executor);
}

/* The planned value must outlive the executor's scratch space. */
static bool hold_value(struct plan *plan) {
    if (plan->action != PLAN_PUT || plan->entry.value.blob)
        return true;
    struct text bytes = value_bytes(&plan->entry.value);
    plan->blob = blob_copy(bytes.data, bytes.length);
    if (plan->blob)
        plan->entry.value = value_of_blob(plan->blob);
    return plan->blob != NULL;
}

/* And so must its tags. */
static bool hold_tags(struct write_through *write) {
    if (write->plan.action != PLAN_PUT)
        return true;
    struct text *own = &write->plan.entry.tags;
    struct tag_set set;
    struct text sent = shown_tags(&set, write->cache, write->request->key, *own);
    if (!sent.length)
        return true;
    write->tags = malloc(own->length + sent.length);
    if (!write->tags)
        return false;
    if (own->length)
        own->data = memcpy(write->tags, own->data, own->length);
    sent.data = memcpy(write->tags + own->length, sent.data, sent.length);
    write->sent_tags = sent;
    return true;
}

static void send_upstream(struct write_through *write) {
    const struct entry *entry = &write->plan.entry;
    struct upstream_request *request = &write->call.request;
    *request = (struct upstream_request){
        .operation = UPSTREAM_DELETE, .key = write->request->key, .ttl = UPSTREAM_NO_TTL};
    bool expired = write->plan.action == PLAN_PUT && entry->deadline <= write->executor->now &&
                   write->cache->source->driver->keeps_lifetimes;
    if (write->plan.upstream == UPSTREAM_GETS_VALUE && !expired) {
        request->operation = UPSTREAM_WRITE;
        request->value = entry->value.blob;
        request->flags = entry->flags;
        request->tags = write->sent_tags;
        request->writer = write->cache->writer;
        if (entry->deadline != CLOCK_NEVER)
            request->ttl = max_i64(entry->deadline - write->executor->now, 1);
    }
    if (write->plan.blob)
        write->job.bulk += write->plan.blob->footprint;
    write->call.finish = on_upstream_reply;
    call_start(&write->call, &write->executor->loader, write->cache->source,
               (write->give_up_at_us - clock_microseconds() + 999) / 1000);
}

/* Writes that queue for the key's turn hold memory, so the one that has the turn must not wait for
 * any. It has waited before it began, if memory was short then. */
static void make_plan(struct write_through *write, const struct probe *probe) {
    struct entry entry;
    const struct entry *old =
        plan_visible(store_read(probe, write->executor->now, false, &entry), &entry);
    write->request->claim = &write->claim;
    write->executor->fetched = &write->fetch;
    plan_make(&write->plan, write->executor, write->cache, write->request, old);
    if (write->plan.memory_wanted && !plan_needs_flash(&write->plan)) {
        reserve_grant_at_once(&write->claim, blob_footprint(write->plan.memory_wanted));
        plan_make(&write->plan, write->executor, write->cache, write->request, old);
    }
    write->executor->fetched = NULL;
}

static void proceed(struct write_through *write);

static void on_fetched(struct flash_fetch *fetch) {
    proceed(CONTAINER_OF(fetch, struct write_through, fetch));
}

/* Returns whether the write now waits for its old value. If the allocator refuses that, the plan
 * stands as one that found no memory. */
static bool fetch_old_value(struct write_through *write) {
    return plan_needs_flash(&write->plan) &&
           flash_fetch_begin(&write->fetch, write->executor, write->request->key,
                             &write->plan.entry.value, FETCH_AT_ONCE, on_fetched);
}

/* With the turn, inside an epoch. */
static void proceed(struct write_through *write) {
    struct executor *executor = write->executor;
    struct probe probe = locate(write);
    if (executor->loader.stopping) {
        fail(write, STATUS_UPSTREAM_FAILED);
    } else if (!write->cache->source || !write->cache->config->write_through) {
        finish(write, write->request);
    } else {
        make_plan(write, &probe);
        if (fetch_old_value(write))
            return;
        bool amends = write->plan.action == PLAN_PUT && write->plan.kind != PUT_WRITE;
        /* What only the cache is to know of is planned again under the lock. */
        if (write->plan.upstream == UPSTREAM_UNTOUCHED)
            finish(write, amends ? write->request : NULL);
        else if (hold_value(&write->plan) && hold_tags(write))
            send_upstream(write);
        else
            fail(write, STATUS_NO_MEMORY);
    }
}

static void on_turn(struct message *message) {
    struct write_through *write = CONTAINER_OF(message, struct write_through, ticket.granted);
    struct executor *executor = write->executor;
    executor_begin(executor);
    proceed(write);
    executor_end(executor);
}

static void start(struct write_through *write) {
    locate(write);
    write->started = true;
    write->give_up_at_us = clock_microseconds() + write->cache->config->load_timeout * 1000;
    if (write_order_enter(&write->ticket, on_turn))
        proceed(write);
}

static bool must_wait(const struct write_through *write, struct session *session) {
    const struct request *request = write->request;
    if (waiting_reads_include(session, request->key))
        return true;
    const struct cache *cache = catalog_route(session->engine->catalog, request->key);
    if (session->executor->flash_reader && request->operation == OP_STORE &&
        flash_write_must_wait(session, cache))
        return true;
    bool joins = request->mode == MODE_APPEND || request->mode == MODE_PREPEND;
    return joins && reserve_is_short() &&
           session_wait_for_memory(session, engine_config(session->engine)->max_item_size);
}

static enum job_state advance(struct job *job, struct session *session) {
    struct write_through *write = CONTAINER_OF(job, struct write_through, job);
    if (!write->done) {
        if (!write->started && !must_wait(write, session))
            start(write);
        return JOB_WAITING;
    }
    session_end_claim(session);
    write_conclude(session, write->cache, write->ticket.hash, write->request, &write->plan.result);
    return JOB_DONE;
}

static void end(struct job *job) {
    struct write_through *write = CONTAINER_OF(job, struct write_through, job);
    write->session = NULL;
    struct executor *executor = write->executor;
    if (write->done) {
        destroy(write);
    } else if (!write->started) {
        executor_begin(executor);
        start(write);
        executor_end(executor);
    }
}

void write_through_begin(struct session *session, struct step *step) {
    struct write_through *write = calloc(1, sizeof *write);
    if (!write || !(write->request = request_hold(&step->request))) {
        free(write);
        write_refuse(session, step, STATUS_NO_MEMORY);
        return;
    }
    const struct blob *body = write->request->blob;
    write->job = (struct job){.step = advance, .end = end, .bulk = body ? body->footprint : 0};
    write->ticket = (struct write_ticket){
        .key = write->request->key, .hash = step->probe.hash, .worker = &session->executor->loader};
    if (!write->request->stamp)
        write->request->stamp = session_stamp(session);
    write->executor = session->executor;
    write->session = session;
    session->job = &write->job;
}
