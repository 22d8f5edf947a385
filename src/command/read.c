#include "command/read.h"

#include "command/key_update.h"
#include "command/observe.h"
#include "command/shown_tags.h"
#include "command/waiting_reads.h"

static void count_read(const struct cache *cache, const struct request *request, bool hit) {
    if (UNLIKELY(request->options & WITH_TOUCH))
        cache_count(cache, hit ? COUNT_TOUCH_HITS : COUNT_TOUCH_MISSES);
    else
        cache_count(cache, hit ? COUNT_GET_HITS : COUNT_GET_MISSES);
}

/* `tags` are those of a remembered "not found". */
static void miss(struct session *session, struct step *step, enum lookup lookup, struct text tags) {
    struct cache *cache = step->cache;
    struct result result = {.status = STATUS_NOT_FOUND};
    count_read(cache, &step->request, false);
    if (lookup != LOOKUP_MISSING)
        cache_count(cache, lookup == LOOKUP_EXPIRED ? COUNT_GET_EXPIRED : COUNT_NEGATIVE_HITS);
    observe(session, step->probe.hash, &step->request, &result);
    store_note_miss(&step->probe);
    if (cache->source && lookup != LOOKUP_FOUND &&
        !(step->request.options & (WITH_PEEK | WITH_VIVIFY)))
        waiting_reads_add(session, step);
    else
        shown_tags_reply(session->executor, &session->output, &step->request, &result, tags);
}

static void hit(struct session *session, struct step *step, const struct entry *entry,
                const struct result *result) {
    const struct request *request = &step->request;
    struct executor *executor = session->executor;
    count_read(step->cache, request, true);
    observe(session, step->probe.hash, request, result);
    if (UNLIKELY(request->options & WITH_TAGS))
        shown_tags_reply(executor, &session->output, request, result, entry->tags);
    else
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
        miss(session, step, LOOKUP_MISSING, (struct text){0});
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
        miss(session, step, lookup, lookup == LOOKUP_FOUND ? entry.tags : (struct text){0});
    }
    if (request->options & WITH_END)
        waiting_reads_end_get(session);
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
