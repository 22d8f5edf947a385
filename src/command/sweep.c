/* delete_prefix: removes a few hundred entries at a time, and lets other clients go in between. */
#include <stdlib.h>

#include "command/commands.h"

struct sweep {
    struct job job;
    struct catalog_cursor cursor;
    struct request *request; /* its key is the prefix */
};

static bool has_prefix(void *context, const struct entry *entry) {
    const struct sweep *sweep = context;
    return text_starts_with(entry->key, sweep->request->key);
}

static enum job_state step(struct job *job, struct session *session) {
    struct sweep *sweep = CONTAINER_OF(job, struct sweep, job);
    if (catalog_scan(session->engine->catalog, &sweep->cursor, session->executor->now, has_prefix,
                     sweep))
        return JOB_BUSY;
    control_say(session, sweep->request, "OK");
    return JOB_DONE;
}

static void end(struct job *job) {
    struct sweep *sweep = CONTAINER_OF(job, struct sweep, job);
    request_release(sweep->request);
    free(sweep);
}

void sweep_prefix(struct session *session, const struct request *request) {
    struct request parsed = *request;
    parsed.key = text_next_word(&parsed.words);
    if (!parsed.key.length || parsed.key.length > KEY_MAX || parsed.words.length) {
        protocol_reply_status(&session->output, request, STATUS_MALFORMED);
        return;
    }
    if (!engine_config(session->engine)->flush_enabled) {
        control_say(session, request, "CLIENT_ERROR delete_prefix not allowed");
        return;
    }
    struct sweep *sweep = calloc(1, sizeof *sweep);
    if (!sweep || !(sweep->request = request_hold(&parsed))) {
        free(sweep);
        protocol_reply_status(&session->output, request, STATUS_NO_MEMORY);
        return;
    }
    loader_supersede(session->engine->loader, parsed.key);
    sweep->job = (struct job){.step = step, .end = end};
    session->job = &sweep->job;
}
