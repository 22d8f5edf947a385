#include "command/read.h"

#include "command/expansion.h"
#include "command/flash_get.h"
#include "command/flash_write.h"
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

static void refresh_if_due(struct executor *executor, struct step *step,
                           const struct entry *entry) {
    if (UNLIKELY(step->cache->source) && !(step->request.options & (WITH_PEEK | WITH_VIVIFY)) &&
        loader_refresh_due(step->cache, entry, executor->now))
        loader_refresh(&executor->loader, step->cache, &step->probe, executor->now, false);
}

__attribute__((always_inline)) static inline void hit(struct session *session, struct step *step,
                                                      const struct entry *entry,
                                                      const struct result *result) {
    const struct request *request = &step->request;
    struct executor *executor = session->executor;
    count_read(step->cache, request, true);
    observe(session, step->probe.hash, request, result);
    if (UNLIKELY(request->options & WITH_TAGS))
        shown_tags_reply(executor, &session->output, request, result, entry->tags);
    else
        protocol_reply(&session->output, request, result);
    refresh_if_due(executor, step, entry);
}

static void hit_compressed(struct session *session, struct step *step, const struct entry *entry,
                           struct result *result) {
    struct expansion expansion;
    if (expansion_begin(&expansion, step->cache, &entry->value, result)) {
        hit(session, step, entry, result);
        compression_note_read(step->cache, &step->probe, &entry->value, &expansion.plain,
                              session->executor->now);
    } else {
        miss(session, step, LOOKUP_MISSING, TAGS_UNKNOWN);
    }
    expansion_end(&expansion);
}

/* For a reply that has the bytes of a value which is not plain. */
__attribute__((noinline)) static void hit_indirect(struct session *session, struct step *step,
                                                   const struct entry *entry,
                                                   struct result *result) {
    if (!entry->value.on_flash) {
        hit_compressed(session, step, entry, result);
        return;
    }
    count_read(step->cache, &step->request, true);
    observe(session, step->probe.hash, &step->request, result);
    waiting_reads_add_flash(session, step, entry, result);
    refresh_if_due(session->executor, step, entry);
}

static bool is_indirect(const struct request *request, const struct value *value) {
    return UNLIKELY(!value_is_plain(value)) && request_reads_value(request);
}

/* A read that changes a lifetime or a lease, or creates an entry, is made again under the lock. */
__attribute__((noinline)) static void read_and_change(struct session *session, struct step *step,
                                                      const struct entry *seen) {
    struct plan plan;
    plan_carry_out(&plan, session->executor, step->request.options & WITH_VIVIFY ? session : NULL,
                   step->cache, &step->probe, &step->request);
    if (seen) {
        /* The first look counted as an access, and the reply tells of the one before. */
        plan.result.fetched = seen->fetched;
        plan.result.accessed = seen->accessed;
    }
    if (plan.result.status != STATUS_OK)
        miss(session, step, LOOKUP_MISSING, (struct text){0});
    else if (is_indirect(&step->request, &plan.entry.value))
        hit_indirect(session, step, &plan.entry, &plan.result);
    else
        hit(session, step, &plan.entry, &plan.result);
    epoch_throttle();
}

static bool changes_entry(const struct request *request, const struct entry *entry, int64_t now) {
    return request->options & WITH_TOUCH || UNLIKELY(plan_wins_lease(request, entry, now));
}

/* Takes the reply's memory, and says how much in `*bulk`. Returns false if the session must wait.
 */
static bool take_bulk(struct session *session, const struct value *value, size_t *bulk) {
    if (value->on_flash && session->load_count && !flash_get_may_run_ahead(value)) {
        session_wait_for_earlier_reads(session);
        return false;
    }
    *bulk = value->dictionary == VALUE_PLAIN ? 0 : expansion_bulk(value);
    if (!*bulk)
        return true;
    /* A reply behind a placeholder cannot be sent, so it must leave memory for the load ahead. */
    if (session->load_count && reserve_used() + *bulk > reserve_limit() / 2) {
        session_wait_for_earlier_reads(session);
        return false;
    }
    if (reserve_take(*bulk, &session->claim))
        return true;
    *bulk = 0;
    /* The value may have grown since the claim was made. */
    session_end_claim(session);
    return !session_wait_for_reply_memory(session, value->length);
}

/* Returns false if nothing was done, because the reply has to wait for memory. */
__attribute__((noinline)) static bool read_indirect(struct session *session, struct step *step,
                                                    const struct entry *entry) {
    size_t bulk = 0;
    if (!take_bulk(session, &entry->value, &bulk))
        return false;
    if (changes_entry(&step->request, entry, session->executor->now)) {
        read_and_change(session, step, entry);
    } else {
        struct result result;
        plan_describe(&result, session->executor, entry);
        hit_indirect(session, step, entry, &result);
    }
    if (bulk)
        reserve_give_back(bulk);
    epoch_throttle();
    return true;
}

static bool may_follow_loads(struct session *session, const struct request *request,
                             const struct entry *entry) {
    return !entry->value.blob || !request_reads_value(request) ||
           waiting_reads_admit_hit(session, entry->value.length);
}

/* The first look has marked the entry as accessed. This saves what the entry showed before, so that
 * the read reports that when it is made again. */
static bool wait_after_look(struct session *session, const struct entry *entry) {
    session->first_look = (struct first_look){entry->cas, entry->accessed, entry->fetched};
    return false;
}

static void recall_first_look(struct session *session, bool found, struct entry *entry) {
    if (found && entry->cas == session->first_look.cas) {
        entry->accessed = session->first_look.accessed;
        entry->fetched = session->first_look.fetched;
    }
    session->first_look.cas = 0;
}

bool read_execute(struct session *session, struct step *step) {
    const struct request *request = &step->request;
    int64_t now = session->executor->now;
    struct entry entry;
    struct result result;
    enum lookup lookup = store_read(&step->probe, now, !(request->options & WITH_NO_USE), &entry);
    bool found = plan_visible(lookup, &entry);
    if (UNLIKELY(session->first_look.cas))
        recall_first_look(session, found, &entry);
    if (found && is_indirect(request, &entry.value)) {
        if (!read_indirect(session, step, &entry))
            return wait_after_look(session, &entry);
    } else if (found && UNLIKELY(session->load_count) &&
               !may_follow_loads(session, request, &entry)) {
        session_wait_for_earlier_reads(session);
        return wait_after_look(session, &entry);
    } else if (found ? changes_entry(request, &entry, now) : request->options & WITH_VIVIFY) {
        read_and_change(session, step, found ? &entry : NULL);
    } else if (found) {
        plan_describe(&result, session->executor, &entry);
        hit(session, step, &entry, &result);
    } else if (step->cache->source && session->executor->flash_reader &&
               flash_write_must_wait(session, step->cache)) {
        return false;
    } else {
        miss(session, step, lookup, lookup == LOOKUP_FOUND ? entry.tags : (struct text){0});
    }
    if (request->options & WITH_END)
        waiting_reads_end_get(session);
    return true;
}

void read_inspect(struct session *session, struct step *step) {
    struct entry entry;
    struct result result = {.status = STATUS_NOT_FOUND};
    if (plan_visible(store_read(&step->probe, session->executor->now, false, &entry), &entry)) {
        plan_describe(&result, session->executor, &entry);
        result.size = entry_plain_size(&entry);
    }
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
