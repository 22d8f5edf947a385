#include "command/delete_prefix.h"

#include <stdlib.h>

struct prefix_deletion {
    struct job job;
    struct change_log *changes;
    struct catalog_cursor cursor;
    struct request *request; /* its key is the prefix */
};

static bool has_prefix(void *context, const struct entry *entry) {
    const struct prefix_deletion *deletion = context;
    return text_starts_with(entry->key, deletion->request->key);
}

static enum job_state step(struct job *job, struct session *session) {
    struct prefix_deletion *deletion = CONTAINER_OF(job, struct prefix_deletion, job);
    if (catalog_scan(session->engine->catalog, &deletion->cursor, session->executor->now,
                     has_prefix, deletion))
        return JOB_BUSY;
    session_say(session, deletion->request, "OK");
    return JOB_DONE;
}

/* Followers are told only now, or they could load an entry that the scan had not reached. */
static void end(struct job *job) {
    struct prefix_deletion *deletion = CONTAINER_OF(job, struct prefix_deletion, job);
    change_log_announce(deletion->changes, NOTICE_PREFIX, deletion->request->key);
    request_release(deletion->request);
    free(deletion);
}

void delete_prefix_begin(struct session *session, const struct request *request) {
    struct request parsed = *request;
    parsed.key = text_next_word(&parsed.words);
    if (!parsed.key.length || parsed.key.length > KEY_MAX || parsed.words.length) {
        protocol_reply_status(&session->output, request, STATUS_MALFORMED);
        return;
    }
    if (!engine_config(session->engine)->flush_enabled) {
        session_say(session, request, "CLIENT_ERROR delete_prefix not allowed");
        return;
    }
    struct prefix_deletion *deletion = calloc(1, sizeof *deletion);
    if (!deletion || !(deletion->request = request_hold(&parsed))) {
        free(deletion);
        protocol_reply_status(&session->output, request, STATUS_NO_MEMORY);
        return;
    }
    loader_supersede(session->engine->loader, parsed.key);
    deletion->changes = &session->engine->catalog->changes;
    deletion->job = (struct job){.step = step, .end = end};
    session->job = &deletion->job;
}
