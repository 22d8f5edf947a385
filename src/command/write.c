#include "command/write.h"

#include "command/key_update.h"
#include "command/observe.h"

static void count_store(const struct cache *cache, const struct request *request,
                        enum status status) {
    if (status == STATUS_TOO_LARGE || status == STATUS_NO_MEMORY) {
        cache_count(cache,
                    status == STATUS_TOO_LARGE ? COUNT_STORE_TOO_LARGE : COUNT_STORE_NO_MEMORY);
        return;
    }
    cache_count(cache, COUNT_CMD_SET);
    if (request->mode != MODE_CAS || status == STATUS_UPSTREAM_FAILED)
        return;
    if (status == STATUS_OK)
        cache_count(cache, COUNT_CAS_HITS);
    else if (status == STATUS_EXISTS)
        cache_count(cache, COUNT_CAS_BADVAL);
    else
        cache_count(cache, COUNT_CAS_MISSES);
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
    if (request->operation != OP_STORE || request_discards_old_value(request))
        plan_carry_out(&plan, session->executor, NULL, step->cache, &step->probe, NULL);
    write_conclude(session, step->cache, step->probe.hash, request, &plan.result);
}

bool write_execute(struct session *session, struct step *step) {
    struct request *request = &step->request;
    struct plan plan;
    request->claim = &session->claim;
    plan_carry_out(&plan, session->executor, session, step->cache, &step->probe, request);
    if (UNLIKELY(plan.memory_wanted) && session_wait_for_memory(session, plan.memory_wanted))
        return false;
    write_conclude(session, step->cache, step->probe.hash, request, &plan.result);
    blob_release(plan.blob);
    return true;
}
