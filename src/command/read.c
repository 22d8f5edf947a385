#include "command/read.h"

#include <stdlib.h>

#include "base/log.h"
#include "command/key_update.h"
#include "command/observe.h"
#include "memory/reserve.h"

/* With the waiter and the placeholder that go with it. */
#define PENDING_CHARGE (sizeof(struct pending_read) + 128)

/* A text get of caches with `on_error = error`, which cannot end until all its loads have. */
struct get_group {
    unsigned loading;
    bool failed;
    struct part *end; /* NULL while its keys are still being read */
};

struct pending_read {
    struct list link;
    struct session *session;
    struct request *request;
    struct waiter *waiter;
    struct part *placeholder;
    struct get_group *group;
    bool reports_failure;
};

static void count_read(const struct cache *cache, const struct request *request, bool hit) {
    if (UNLIKELY(request->options & WITH_TOUCH))
        cache_count(cache, hit ? COUNT_TOUCH_HITS : COUNT_TOUCH_MISSES);
    else
        cache_count(cache, hit ? COUNT_GET_HITS : COUNT_GET_MISSES);
}

/* Gives a loaded value the lifetime that a gat asked for, unless it has been replaced since. */
static void touch_loaded(struct executor *executor, const struct request *read,
                         const struct entry *entry, struct result *result) {
    struct request touch = {.operation = OP_TOUCH,
                            .options = WITH_TOUCH | WITH_COMPARE,
                            .key = read->key,
                            .exptime = read->exptime,
                            .compare_cas = entry->cas};
    struct cache *cache = catalog_route(executor->engine->catalog, read->key);
    struct probe probe = store_probe(cache->store, read->key);
    struct plan plan;
    plan_carry_out(&plan, executor, NULL, cache, &probe, &touch);
    if (plan.result.status == STATUS_OK)
        result->deadline = plan.result.deadline;
}

/* Returns whether the client is told of a failure. */
static bool answer_load(struct executor *executor, struct output *output,
                        const struct request *request, bool reports_failure,
                        enum load_status status, const struct entry *entry) {
    bool failed = status == LOAD_FAILED && reports_failure;
    struct result result = {.status = failed ? STATUS_UPSTREAM_FAILED : STATUS_NOT_FOUND};
    if (status == LOAD_FOUND) {
        plan_describe(&result, executor, entry);
        observe_load(executor, entry);
        if (request->options & WITH_TOUCH)
            touch_loaded(executor, request, entry, &result);
    }
    protocol_reply(output, request, &result);
    return failed;
}

static void leave_group(struct session *session, struct get_group *group, bool failed) {
    if (!group)
        return;
    group->failed |= failed;
    if (--group->loading || group == session->get_group)
        return;
    struct output end = {0};
    if (group->end) {
        protocol_end_get(&end, group->failed);
        output_fill(&session->output, group->end, &end);
    }
    free(group);
}

static void end_get(struct session *session) {
    struct get_group *group = session->get_group;
    if (UNLIKELY(group && group->loading)) {
        group->failed |= session->get_failed;
        group->end = output_add_placeholder(&session->output);
    } else {
        protocol_end_get(&session->output, session->get_failed || (group && group->failed));
        if (group)
            free(group);
    }
    session->get_group = NULL;
    session->get_failed = false;
}

static void forget(struct pending_read *pending, bool failed) {
    leave_group(pending->session, pending->group, failed);
    list_remove(&pending->link);
    pending->session->load_count--;
    request_release(pending->request);
    reserve_release(PENDING_CHARGE);
    free(pending);
}

static void on_loaded(void *context, enum load_status status, const struct entry *entry) {
    struct pending_read *pending = context;
    struct session *session = pending->session;
    struct output reply = {0};
    /* Loads are started before their sizes are known, and what cannot be sent yet cannot be
     * evicted. */
    if (status == LOAD_FOUND && pending->placeholder != session->output.first &&
        session->output.filled > session->engine->catalog->limits.memory / 4) {
        static struct log_limit limit;
        log_limited(&limit, "short of memory: failed a read behind %zu bytes of unsent replies",
                    session->output.filled);
        status = LOAD_FAILED;
    }
    executor_begin(session->executor);
    bool failed = answer_load(session->executor, &reply, pending->request, pending->reports_failure,
                              status, entry);
    executor_end(session->executor);
    output_fill(&session->output, pending->placeholder, &reply);
    forget(pending, failed);
    session->wake(session);
}

bool read_is_pending(const struct session *session, struct text key) {
    LIST_EACH (node, &session->loads)
        if (text_equal(CONTAINER_OF(node, struct pending_read, link)->request->key, key))
            return true;
    return false;
}

void read_abandon_all(struct session *session) {
    LIST_EACH (node, &session->loads) {
        struct pending_read *pending = CONTAINER_OF(node, struct pending_read, link);
        loader_abandon(pending->waiter);
        forget(pending, false);
    }
    free(session->get_group);
}

static struct pending_read *create_pending(struct session *session, const struct request *request,
                                           bool reports_failure) {
    bool grouped = reports_failure && request->dialect == DIALECT_TEXT;
    if (grouped && !session->get_group &&
        !(session->get_group = calloc(1, sizeof(struct get_group))))
        return NULL;
    struct pending_read *pending = malloc(sizeof *pending);
    struct request *held = pending ? request_hold(request) : NULL;
    if (!held) {
        free(pending);
        return NULL;
    }
    *pending = (struct pending_read){.session = session,
                                     .request = held,
                                     .group = grouped ? session->get_group : NULL,
                                     .reports_failure = reports_failure};
    if (grouped)
        pending->group->loading++;
    list_append(&session->loads, &pending->link);
    session->load_count++;
    reserve_charge(PENDING_CHARGE);
    return pending;
}

static void load(struct session *session, struct step *step) {
    struct executor *executor = session->executor;
    bool reports_failure = step->cache->config->on_error == ON_ERROR_ERROR;
    struct pending_read *pending = create_pending(session, &step->request, reports_failure);
    struct entry entry;
    enum load_status status = LOAD_FAILED;
    if (pending) {
        status = loader_load(&executor->loader, step->cache, &step->probe, executor->now, &entry,
                             on_loaded, pending, &pending->waiter);
        if (status == LOAD_PENDING &&
            (pending->placeholder = output_add_placeholder(&session->output)))
            return;
        if (status == LOAD_PENDING)
            loader_abandon(pending->waiter);
        forget(pending, false);
    }
    if (answer_load(executor, &session->output, &step->request, reports_failure, status, &entry))
        session->get_failed = step->request.dialect == DIALECT_TEXT;
}

static void miss(struct session *session, struct step *step, enum lookup lookup) {
    struct cache *cache = step->cache;
    struct result result = {.status = STATUS_NOT_FOUND};
    count_read(cache, &step->request, false);
    if (lookup != LOOKUP_MISSING)
        cache_count(cache, lookup == LOOKUP_EXPIRED ? COUNT_GET_EXPIRED : COUNT_NEGATIVE_HITS);
    observe(session, step->probe.hash, &step->request, &result);
    store_note_miss(&step->probe);
    if (cache->source && lookup != LOOKUP_FOUND &&
        !(step->request.options & (WITH_PEEK | WITH_VIVIFY)))
        load(session, step);
    else
        protocol_reply(&session->output, &step->request, &result);
}

static void hit(struct session *session, struct step *step, const struct entry *entry,
                const struct result *result) {
    const struct request *request = &step->request;
    struct executor *executor = session->executor;
    count_read(step->cache, request, true);
    observe(session, step->probe.hash, request, result);
    protocol_reply(&session->output, request, result);
    if (UNLIKELY(step->cache->source) && !(request->options & (WITH_PEEK | WITH_VIVIFY)) &&
        loader_refresh_due(step->cache, entry, executor->now))
        loader_refresh(&executor->loader, step->cache, &step->probe, executor->now, false);
}

/* A read that changes a lifetime or a lease, or creates an entry, is made again under the lock. */
static void read_and_change(struct session *session, struct step *step, const struct entry *seen) {
    struct plan plan;
    plan_carry_out(&plan, session->executor, step->request.options & WITH_VIVIFY ? session : NULL,
                   step->cache, &step->probe, &step->request);
    if (seen) {
        /* The first look counted as an access, and the reply tells of the one before. */
        plan.result.fetched = seen->fetched;
        plan.result.accessed = seen->accessed;
    }
    if (plan.result.status == STATUS_OK)
        hit(session, step, &plan.entry, &plan.result);
    else
        miss(session, step, LOOKUP_MISSING);
    epoch_throttle();
}

void read_execute(struct session *session, struct step *step) {
    const struct request *request = &step->request;
    int64_t now = session->executor->now;
    struct entry entry;
    struct result result;
    enum lookup lookup = store_read(&step->probe, now, !(request->options & WITH_NO_USE), &entry);
    bool found = plan_visible(lookup, &entry);
    if (found ? request->options & WITH_TOUCH || UNLIKELY(plan_wins_lease(request, &entry, now))
              : request->options & WITH_VIVIFY) {
        read_and_change(session, step, found ? &entry : NULL);
    } else if (found) {
        plan_describe(&result, session->executor, &entry);
        hit(session, step, &entry, &result);
    } else {
        miss(session, step, lookup);
    }
    if (request->options & WITH_END)
        end_get(session);
}

void read_inspect(struct session *session, struct step *step) {
    struct entry entry;
    struct result result = {.status = STATUS_NOT_FOUND};
    if (plan_visible(store_read(&step->probe, session->executor->now, false, &entry), &entry))
        plan_describe(&result, session->executor, &entry);
    engine_count(session->engine, SERVER_CMD_META, 1);
    protocol_reply(&session->output, &step->request, &result);
}

void read_refresh(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text key = text_next_word(&words);
    struct cache *cache = catalog_route(session->engine->catalog, key);
    if (!key.length || key.length > KEY_MAX || words.length) {
        protocol_reply_status(&session->output, request, STATUS_MALFORMED);
    } else if (!cache->source) {
        session_say(session, request, "CLIENT_ERROR this key's cache has no upstream");
    } else {
        struct probe probe = store_probe(cache->store, key);
        loader_refresh(&session->executor->loader, cache, &probe, session->executor->now, true);
        session_say(session, request, "OK");
    }
}
