/* Tells watchers, `stats detail` and the samplers of a request on a key. */
#pragma once
#include "command/session.h"

void observe_slowly(struct session *session, uint64_t hash, const struct request *request,
                    const struct result *result);
void observe_load(struct executor *executor, const struct entry *entry);
static inline void observe(struct session *session, uint64_t hash, const struct request *request,
                           const struct result *result) {
    const struct engine *engine = session->engine;
    if (UNLIKELY((session->executor->sampler.countdown -= request->operation == OP_GET) < 0 ||
                 sizing_samples(&engine->monitor.sizing, hash) ||
                 LOAD_RELAXED(&engine->monitor.detail->enabled) ||
                 watch_wanted(engine->monitor.watch, WATCH_REQUESTS)))
        observe_slowly(session, hash, request, result);
}
