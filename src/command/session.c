#include "command/session.h"

#include "catalog/memory_limits.h"

void executor_init(struct executor *executor, struct engine *engine, unsigned index,
                   struct event_base *base, struct mailbox *mailbox) {
    executor->engine = engine;
    list_init(&executor->weak_chunks);
    list_init(&executor->orphans);
    loader_worker_init(&executor->loader, engine->loader, index, base, mailbox);
}

void executor_begin(struct executor *executor) {
    executor->now = engine_enter(executor->engine);
}

void executor_end(struct executor *executor) {
    memory_limits_settle(&executor->engine->catalog->limits, executor->now);
    epoch_leave();
    epoch_throttle();
}

bool session_is_watching(const struct session *session) {
    return session->job && session->job->endless;
}

static void on_timer(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct session *session = argument;
    session->wake(session);
}

void session_wake_after(struct session *session, int64_t milliseconds) {
    struct timeval delay = clock_timeval(milliseconds);
    if (!session->timer)
        session->timer = evtimer_new(session->executor->loader.base, on_timer, session);
    if (!session->timer || evtimer_add(session->timer, &delay) != 0)
        session->output.failed = true;
}

void session_say(struct session *session, const struct request *request, const char *line) {
    if (!(request->options & WITH_QUIET))
        output_line(&session->output, line);
}

static void on_granted(struct reserve_claim *claim) {
    struct session *session = CONTAINER_OF(claim, struct session, claim);
    session->wake(session);
}

/* Returns false if waiting would not help. */
static bool begin_waiting(struct session *session, size_t length) {
    size_t wanted = blob_footprint(length);
    if (wanted > reserve_largest_claim())
        return false;
    /* If the claim covered it, the allocator is what refused. */
    if (session->claimed >= wanted)
        return false;
    session->claimed = wanted;
    session->state = SESSION_WAITING;
    return true;
}

static size_t held_by_write(const struct session *session) {
    if (session->job)
        return session->job->bulk;
    return session->receiving ? session->receiving->blob->footprint : 0;
}

bool session_wait_for_memory(struct session *session, size_t length) {
    if (!begin_waiting(session, length))
        return false;
    reserve_wait(&session->claim, session->claimed, held_by_write(session), on_granted);
    return true;
}

bool session_wait_for_reply_memory(struct session *session, size_t length) {
    if (!begin_waiting(session, length))
        return false;
    reserve_wait_for_reply(&session->claim, session->claimed, on_granted);
    return true;
}

size_t session_parked_bulk(const struct session *session) {
    if (reserve_is_waiting(&session->claim))
        return 0;
    return held_by_write(session) + (session->job ? session->claim.granted : 0);
}
