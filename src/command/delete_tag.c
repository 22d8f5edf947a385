#include "command/delete_tag.h"

#include <stdlib.h>

#include "catalog/validity.h"

enum { RETRY_MILLISECONDS = 5 };

/* A purge that found the table of records full, and waits for the sweep. */
struct waiting_purge {
    struct job job;
    struct request *request;
    uint64_t hash;
};

/* Returns false if it must wait. */
static bool try_purge(struct session *session, const struct request *request, uint64_t hash) {
    if (!catalog_purge_tag(session->engine->catalog, NULL, hash))
        return false;
    struct change_log *changes = &session->engine->catalog->changes;
    if (change_log_wanted(changes))
        change_log_add(changes, &(struct notice){.kind = NOTICE_TAG, .tag = hash});
    engine_count(session->engine, SERVER_TAG_PURGES, 1);
    if (request->operation == OP_DELETE)
        protocol_reply_status(&session->output, request, STATUS_OK);
    else
        session_say(session, request, "OK");
    return true;
}

static enum job_state retry(struct job *job, struct session *session) {
    const struct waiting_purge *purge = CONTAINER_OF(job, struct waiting_purge, job);
    if (try_purge(session, purge->request, purge->hash))
        return JOB_DONE;
    session_wake_after(session, RETRY_MILLISECONDS);
    return JOB_WAITING;
}

static void end(struct job *job) {
    struct waiting_purge *purge = CONTAINER_OF(job, struct waiting_purge, job);
    request_release(purge->request);
    free(purge);
}

static void purge_or_wait(struct session *session, const struct request *request, struct text tag) {
    uint64_t hash = tag_hash(tag);
    if (try_purge(session, request, hash))
        return;
    struct waiting_purge *purge = malloc(sizeof *purge);
    struct request *held = purge ? request_hold(request) : NULL;
    if (!held) {
        free(purge);
        protocol_reply_status(&session->output, request, STATUS_NO_MEMORY);
        return;
    }
    engine_count(session->engine, SERVER_TAG_PURGE_WAITS, 1);
    *purge = (struct waiting_purge){{.step = retry, .end = end}, held, hash};
    session->job = &purge->job;
}

void delete_tag_begin(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text tag = text_next_word(&words);
    if (!tag.length || words.length)
        protocol_reply_status(&session->output, request, STATUS_MALFORMED);
    else if (!tag_is_valid(tag))
        session_say(session, request, "CLIENT_ERROR " TAG_RULE);
    else if (!engine_config(session->engine)->flush_enabled)
        session_say(session, request, "CLIENT_ERROR delete_tag not allowed");
    else
        purge_or_wait(session, request, tag);
}

void delete_tag_by_prefix(struct session *session, const struct request *request) {
    const struct config *config = engine_config(session->engine);
    size_t skipped = strlen(config->tag_prefix);
    struct text tag = {request->key.data + skipped, request->key.length - skipped};
    if (!config->flush_enabled)
        protocol_reply_status(&session->output, request, STATUS_FORBIDDEN);
    else if (tag_is_valid(tag))
        purge_or_wait(session, request, tag);
    else if (request->dialect == DIALECT_TEXT)
        session_say(session, request, "CLIENT_ERROR " TAG_RULE);
    else
        protocol_reply_status(&session->output, request, STATUS_MALFORMED);
}
