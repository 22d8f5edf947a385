#include "command/observe.h"

#include "monitor/watch_lines.h"

static void record_detail(struct detail *detail, const struct request *request, bool succeeded) {
    if (request->operation == OP_GET)
        detail_record(detail, request->key, succeeded ? DETAIL_HIT : DETAIL_MISS);
    else if (request->operation == OP_STORE || request->operation == OP_DELETE)
        detail_record(detail, request->key,
                      request->operation == OP_STORE ? DETAIL_SET : DETAIL_DELETE);
}

static void record_size(struct executor *executor, uint64_t hash, const struct request *request,
                        const struct result *result) {
    bool succeeded = result->status == STATUS_OK;
    /* As in hit_rate, a read that touches is no read. */
    bool reads = request->operation == OP_GET && !(request->options & WITH_TOUCH);
    enum sizing_event event = SIZING_WRITE;
    if (request->operation == OP_DELETE)
        event = SIZING_DELETE;
    else if (reads)
        event = succeeded ? SIZING_HIT : SIZING_MISS;
    if (succeeded || event != SIZING_WRITE)
        sizing_record(&executor->engine->monitor.sizing, hash, event,
                      request->key.length + result->value.length, result->deadline, executor->now);
}

void observe_slowly(struct session *session, uint64_t hash, const struct request *request,
                    const struct result *result) {
    struct engine *engine = session->engine;
    struct executor *executor = session->executor;
    if (executor->sampler.countdown < 0)
        hotkeys_sample(engine->monitor.hotkeys, &executor->sampler, request->key, hash,
                       executor->now);
    if (sizing_samples(&engine->monitor.sizing, hash))
        record_size(executor, hash, request, result);
    if (watch_wanted(engine->monitor.watch, WATCH_REQUESTS))
        watch_request(engine->monitor.watch, request, result, session->peer.descriptor);
    if (LOAD_RELAXED(&engine->monitor.detail->enabled))
        record_detail(engine->monitor.detail, request, result->status == STATUS_OK);
}

void observe_load(struct executor *executor, const struct entry *entry) {
    struct engine *engine = executor->engine;
    uint64_t hash = hash_key(&engine->catalog->secret, entry->key.data, entry->key.length);
    if (entry->cas < LOAD_UNSTORED_CAS && sizing_samples(&engine->monitor.sizing, hash))
        sizing_record(&engine->monitor.sizing, hash, SIZING_WRITE,
                      entry->key.length + entry->value.length, entry_deadline(entry),
                      executor->now);
}
