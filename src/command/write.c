/* Carries out requests that change a key, and counts them. */
#include "command/key_operations.h"

static void put(struct plan *plan, struct transaction *transaction, const struct executor *executor,
                const struct cache *cache) {
    if (store_put(transaction, &plan->entry, plan->kind)) {
        if (engine_config(executor->engine)->cas_enabled)
            plan->result.cas = plan->entry.cas;
        if (plan->kind == PUT_WRITE)
            cache_count(cache, COUNT_TOTAL_ITEMS);
        return;
    }
    /* The client wanted the old value or its lifetime gone, and must not meet them again. */
    store_remove(transaction, REMOVED_SIZE);
    plan->supersedes_loads = true;
    if (plan->kind == PUT_WRITE)
        plan->result = (struct result){.status = STATUS_NO_MEMORY};
}

void plan_carry_out(struct plan *plan, struct executor *executor, struct session *owner,
                    struct cache *cache, const struct probe *probe, const struct request *request) {
    bool weak = cache->config->retention == RETENTION_WEAK;
    bool owned = weak && owner && weak_keys_add(owner, cache, probe->hash);
    struct stripe *stripe =
        cache->source ? loader_begin_write(executor->engine->loader, probe) : NULL;
    struct transaction transaction;
    store_begin(&transaction, probe, executor->now);
    if (request)
        plan_make(plan, executor, cache, request,
                  plan_visible(transaction.lookup, &transaction.old));
    if (weak && plan->action == PLAN_PUT && plan->kind == PUT_WRITE) {
        if (owned)
            plan->entry.owner = owner->id;
        else
            plan->action = PLAN_REMOVE;
        if (owner && !owned)
            plan->result.status = STATUS_NO_MEMORY;
    }
    if (plan->action == PLAN_PUT && plan->entry.deadline > executor->now)
        put(plan, &transaction, executor, cache);
    else if (plan->action != PLAN_KEEP)
        store_remove(&transaction, REMOVED_EXPLICIT);
    store_end(&transaction);
    /* A touch into the past is a removal too. */
    if (stripe)
        loader_end_write(stripe, probe,
                         plan->supersedes_loads ||
                             (plan->action == PLAN_PUT && plan->entry.deadline <= executor->now));
}

static void count_store(const struct cache *cache, const struct request *request,
                        enum status status) {
    if (status == STATUS_TOO_LARGE || status == STATUS_NO_MEMORY) {
        cache_count(cache,
                    status == STATUS_TOO_LARGE ? COUNT_STORE_TOO_LARGE : COUNT_STORE_NO_MEMORY);
        return;
    }
    cache_count(cache, COUNT_CMD_SET);
    if (request->mode == MODE_CAS && status != STATUS_UPSTREAM_FAILED)
        cache_count(cache, status == STATUS_OK       ? COUNT_CAS_HITS
                           : status == STATUS_EXISTS ? COUNT_CAS_BADVAL
                                                     : COUNT_CAS_MISSES);
}

static void count(const struct cache *cache, const struct request *request,
                  const struct result *result) {
    bool succeeded = result->status == STATUS_OK;
    bool down = request->options & WITH_DECREMENT;
    if (request->operation == OP_STORE)
        count_store(cache, request, result->status);
    else if (request->operation == OP_DELETE)
        cache_count(cache, succeeded ? COUNT_DELETE_HITS : COUNT_DELETE_MISSES);
    else if (request->operation == OP_TOUCH)
        cache_count(cache, succeeded ? COUNT_TOUCH_HITS : COUNT_TOUCH_MISSES);
    else if (result->status == STATUS_NOT_FOUND)
        cache_count(cache, down ? COUNT_DECR_MISSES : COUNT_INCR_MISSES);
    else if (succeeded && !result->created)
        cache_count(cache, down ? COUNT_DECR_HITS : COUNT_INCR_HITS);
}

void write_conclude(struct session *session, const struct cache *cache, uint64_t hash,
                    const struct request *request, const struct result *result) {
    count(cache, request, result);
    if (!session)
        return;
    observe(session, hash, request, result);
    protocol_reply(&session->output, request, result);
}

void write_refuse(struct session *session, struct step *step, enum status status) {
    const struct request *request = &step->request;
    struct plan plan;
    plan_make_removal(&plan, status);
    if (request->operation != OP_STORE || request->mode == MODE_SET ||
        request->dialect == DIALECT_META)
        plan_carry_out(&plan, session->executor, NULL, step->cache, &step->probe, NULL);
    write_conclude(session, step->cache, step->probe.hash, request, &plan.result);
}

void write_execute(struct session *session, struct step *step) {
    const struct request *request = &step->request;
    if (request->operation == OP_STORE &&
        UNLIKELY(!cache_fits(engine_config(session->engine), request->key.length,
                             request->value.length, request->flags))) {
        write_refuse(session, step, STATUS_TOO_LARGE);
    } else if (UNLIKELY(step->cache->config->write_through) && request->operation != OP_TOUCH) {
        write_through_begin(session, step);
    } else {
        struct plan plan;
        plan_carry_out(&plan, session->executor, session, step->cache, &step->probe, request);
        write_conclude(session, step->cache, step->probe.hash, request, &plan.result);
        blob_release(plan.blob);
    }
    epoch_throttle();
}
