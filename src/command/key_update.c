#include "command/key_update.h"

#include "catalog/validity.h"
#include "command/weak_keys.h"

/* `request` is NULL if the upstream has taken the write already, so that the old value is wrong. */
static bool keeps_old_value(const struct request *request) {
    if (!request || request->operation == OP_DELETE)
        return false;
    bool joins = request->mode == MODE_APPEND || request->mode == MODE_PREPEND;
    return request->operation != OP_STORE || joins || !request_discards_old_value(request);
}

static void put(struct plan *plan, struct transaction *transaction, const struct executor *executor,
                const struct cache *cache, const struct request *request) {
    if (LIKELY(store_put(transaction, &plan->entry, plan->kind)) ||
        memory_limits_put_again(&executor->engine->catalog->limits, transaction, &plan->entry,
                                plan->kind)) {
        if (engine_config(executor->engine)->cas_enabled)
            plan->result.cas = plan->entry.cas;
        if (plan->kind == PUT_WRITE)
            cache_count(cache, COUNT_TOTAL_ITEMS);
        return;
    }
    if (plan->kind == PUT_WRITE)
        plan->result = (struct result){.status = STATUS_NO_MEMORY};
    if (plan->kind == PUT_WRITE && keeps_old_value(request)) {
        plan->supersedes_loads = false;
        return;
    }
    /* The client wanted the old value or its lifetime gone, and must not meet them again. */
    store_remove(transaction, plan->kind == PUT_WRITE ? REMOVED_EXPLICIT : REMOVED_SIZE);
    plan->supersedes_loads = true;
}

uint64_t plan_writer_of(const struct request *request) {
    struct text words = request->dialect == DIALECT_META ? request->words : text_of("");
    for (struct text word; (word = text_next_word(&words)).length;)
        if (word.data[0] == 'O')
            return notice_read_writer((struct text){word.data + 1, word.length - 1});
    return 0;
}

/* Tells followers of a new value, a removal, or a lifetime that was cut short. */
__attribute__((noinline)) static void announce(struct change_log *changes, const struct plan *plan,
                                               const struct transaction *transaction,
                                               const struct cache *cache,
                                               const struct request *request) {
    bool shortened = plan->action == PLAN_PUT && transaction->lookup == LOOKUP_FOUND &&
                     plan->entry.deadline < transaction->old.deadline;
    if (!plan->supersedes_loads && !shortened)
        return;
    struct notice notice = {.kind = NOTICE_KEY, .text = transaction->probe->key};
    /* The writer's own copy lacks the tags that keys have here, so it must load this one. */
    if (!cache->config->tags)
        notice.writer = request ? plan_writer_of(request) : plan->writer;
    change_log_add(changes, &notice);
}

/* `compressed` is the form in which to store the new value, or NULL. */
__attribute__((always_inline)) static inline void
carry_out(struct plan *plan, struct executor *executor, struct session *owner, struct cache *cache,
          const struct probe *probe, const struct request *request,
          const struct value *compressed) {
    bool weak = cache->config->retention == RETENTION_WEAK;
    bool owned = weak && owner && weak_keys_prepare(owner);
    struct stripe *stripe =
        cache->source ? loader_begin_write(executor->engine->loader, probe) : NULL;
    struct transaction transaction;
    store_begin(&transaction, probe, executor->now);
    if (request)
        plan_make(plan, executor, cache, request,
                  plan_visible(transaction.lookup, &transaction.old));
    if (compressed && plan->action == PLAN_PUT)
        plan->entry.value = *compressed;
    if (UNLIKELY(plan->began_earlier) && plan->action == PLAN_PUT) {
        plan->entry.key = probe->key;
        if (!validity_check_arrival(executor->engine->catalog, &plan->entry, executor->now))
            plan->action = PLAN_REMOVE;
    }
    if (weak && plan->action == PLAN_PUT && plan->kind == PUT_WRITE) {
        if (owned)
            plan->entry.owner = weak_keys_own(owner, cache, probe->hash,
                                              transaction.slot ? transaction.old.owner : 0);
        else
            plan->action = PLAN_REMOVE;
        if (owner && !owned)
            plan->result.status = STATUS_NO_MEMORY;
    }
    if (plan->action == PLAN_PUT && plan->entry.deadline > executor->now)
        put(plan, &transaction, executor, cache, request);
    else if (plan->action != PLAN_KEEP)
        store_remove(&transaction, REMOVED_EXPLICIT);
    store_end(&transaction);
    /* A touch into the past is a removal too. */
    if (stripe)
        loader_end_write(stripe, probe,
                         plan->supersedes_loads ||
                             (plan->action == PLAN_PUT && plan->entry.deadline <= executor->now));
    struct change_log *changes = &executor->engine->catalog->changes;
    if (change_log_wanted(changes))
        announce(changes, plan, &transaction, cache, request);
}

/* The value that the plan is going to write, if that is known before the key is locked. */
static const struct text *known_value(const struct plan *plan, const struct request *request) {
    if (!request)
        return plan->action == PLAN_PUT && plan->kind == PUT_WRITE ? &plan->entry.value.stored
                                                                   : NULL;
    bool joins = request->mode == MODE_APPEND || request->mode == MODE_PREPEND;
    return request->operation == OP_STORE && !joins ? &request->value : NULL;
}

/* A frame does not outlast this call, so the plan's entry is then left without a value. */
__attribute__((noinline)) static void
compress_and_carry_out(struct plan *plan, struct executor *executor, struct session *owner,
                       struct cache *cache, const struct probe *probe,
                       const struct request *request) {
    char room[COMPRESSION_ROOM];
    struct value compressed;
    const struct text *plain = known_value(plan, request);
    bool shrank = plain && compression_for_write(cache, probe->hash, *plain, room, &compressed);
    carry_out(plan, executor, owner, cache, probe, request, shrank ? &compressed : NULL);
    if (shrank) {
        blob_release(compressed.blob);
        plan->entry.value = (struct value){0};
    }
}

void plan_carry_out(struct plan *plan, struct executor *executor, struct session *owner,
                    struct cache *cache, const struct probe *probe, const struct request *request) {
    if (UNLIKELY(cache->compression))
        compress_and_carry_out(plan, executor, owner, cache, probe, request);
    else
        carry_out(plan, executor, owner, cache, probe, request, NULL);
}
