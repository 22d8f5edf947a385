#include "command/waiting_reads.h"

#include <stdlib.h>

#include "command/expansion.h"
#include "command/flash_get.h"
#include "command/key_update.h"
#include "command/observe.h"
#include "command/shown_tags.h"

/* How far ahead of the client postponed reads are made again. */
#define RESUMED_BYTES_MOST (2 * MIB)
/* A record moves at most once each time that the file is written over, so a second attempt nearly
 * always succeeds. */
enum { FLASH_ATTEMPTS_MOST = 4 };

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
    struct flash_get *flash_get; /* while it waits for flash, and not for `waiter` */
    uint8_t flash_attempts;
    bool counted_as_hit;
    struct part *placeholder;
    struct get_group *group;
    uint64_t asked;             /* its stamp */
    uint64_t won_cas;           /* of the entry whose lease it has won, or 0 */
    size_t size;                /* of its value, once it has been postponed */
    struct reserve_claim claim; /* for expanding a compressed value */
    bool reports_failure;
    bool postponed, resumed, overtaken;
};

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

static void describe_loaded(const struct pending_read *pending, const struct entry *entry,
                            struct result *result) {
    struct executor *executor = pending->session->executor;
    plan_describe(result, executor, entry);
    if (pending->won_cas && pending->won_cas == entry->cas) {
        result->won = true;
        result->leased = false;
    }
    observe_load(executor, entry);
    if (pending->request->options & WITH_TOUCH)
        touch_loaded(executor, pending->request, entry, result);
}

/* Returns whether the reply is an error. A value that could not be fetched from flash counts as a
 * failed load. */
static bool answer_load(const struct pending_read *pending, struct output *output,
                        enum load_status status, const struct entry *entry) {
    struct executor *executor = pending->session->executor;
    const struct request *request = pending->request;
    if (status == LOAD_FOUND && flash_get_needed(request, &entry->value))
        status = LOAD_FAILED;
    bool failed = status == LOAD_FAILED && pending->reports_failure;
    struct result result = {.status = failed ? STATUS_UPSTREAM_FAILED : STATUS_NOT_FOUND};
    struct expansion expansion;
    bool expands = status == LOAD_FOUND && expansion_needed(request, &entry->value);
    if (status == LOAD_FOUND)
        describe_loaded(pending, entry, &result);
    if (expands &&
        !expansion_begin(&expansion, catalog_route(executor->engine->catalog, request->key),
                         &entry->value, &result)) {
        result = (struct result){.status = STATUS_NOT_FOUND};
        status = LOAD_FAILED;
    }
    /* A miss that only means "not yet" or "failed" must not be remembered by a larder further on.
     */
    bool settled = entry && (status == LOAD_FOUND || status == LOAD_NOT_FOUND);
    shown_tags_reply(executor, output, request, &result, settled ? entry->tags : TAGS_UNKNOWN);
    if (expands)
        expansion_end(&expansion);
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

void waiting_reads_end_get(struct session *session) {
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

static void end_flash_get(struct pending_read *pending) {
    flash_get_end(pending->flash_get);
    pending->flash_get = NULL;
}

static void forget(struct pending_read *pending, bool failed) {
    end_flash_get(pending);
    leave_group(pending->session, pending->group, failed);
    list_remove(&pending->link);
    pending->session->load_count--;
    pending->session->flash_gets -= pending->flash_attempts > 0;
    pending->session->postponed_count -= pending->postponed;
    if (pending->overtaken)
        pending->session->engine->overtaken_reads--;
    reserve_end_claim(&pending->claim);
    request_release(pending->request);
    reserve_release(PENDING_CHARGE);
    free(pending);
}

static struct pending_read *pending_of(struct list *node) {
    return CONTAINER_OF(node, struct pending_read, link);
}

static void count_unsent(struct session *session) {
    reserve_count_unsent_loaded(session->unsent_loaded, session->output.filled);
    session->unsent_loaded = session->output.filled;
}

static bool is_next_to_send(const struct pending_read *pending) {
    return pending->placeholder == pending->session->output.first;
}

static void postpone(struct pending_read *pending, size_t size) {
    pending->size = size;
    pending->postponed = true;
    pending->session->postponed_count++;
}

static void on_granted(struct reserve_claim *claim) {
    struct session *session = CONTAINER_OF(claim, struct pending_read, claim)->session;
    session->wake(session);
}

/* What its reply needs in order to expand a value, such as one that stands in for a failed load. */
static size_t bulk_for(const struct pending_read *pending, enum load_status status,
                       const struct entry *entry) {
    bool expands = status == LOAD_FOUND && expansion_needed(pending->request, &entry->value);
    /* A read that cannot be made again cannot wait either. */
    if (!expands || pending->overtaken)
        return 0;
    /* A reload may have made the reserve smaller than a value that was stored before. */
    return min_u64(expansion_bulk(&entry->value), reserve_largest_claim());
}

static void fill(struct pending_read *pending, struct output *reply, bool failed) {
    output_fill(&pending->session->output, pending->placeholder, reply);
    count_unsent(pending->session);
    forget(pending, failed);
}

static void answer(struct pending_read *pending, enum load_status status,
                   const struct entry *entry);
static void read_again(struct pending_read *pending);

static void on_flash_reply(void *context, struct output *reply) {
    struct pending_read *pending = context;
    struct session *session = pending->session;
    end_flash_get(pending);
    if (reply)
        fill(pending, reply, false);
    else if (pending->overtaken)
        answer(pending, LOAD_NOT_FOUND, NULL);
    else
        read_again(pending);
    session->wake(session);
}

/* Returns false if the read cannot wait for flash. */
static bool wait_for_flash(struct pending_read *pending, const struct entry *entry,
                           const struct result *result) {
    if (pending->flash_attempts == FLASH_ATTEMPTS_MOST)
        return false;
    enum flash_get_origin origin = pending->flash_attempts ? GET_RETRIED : GET_FOUND;
    pending->session->flash_gets += !pending->flash_attempts;
    pending->flash_attempts++;
    pending->flash_get =
        flash_get_begin(pending->session->executor, pending->request, entry, result,
                        pending->counted_as_hit ? origin : GET_LOADED, on_flash_reply, pending);
    return pending->flash_get != NULL;
}

/* For a loaded value that is on flash. Returns false if the read can neither wait for it nor be
 * postponed. */
static bool fetch_loaded(struct pending_read *pending, const struct entry *entry) {
    if (!pending->resumed && !pending->overtaken && !is_next_to_send(pending) &&
        !flash_get_may_run_ahead(&entry->value)) {
        postpone(pending, entry->value.length);
        return true;
    }
    struct result result;
    describe_loaded(pending, entry, &result);
    return wait_for_flash(pending, entry, &result);
}

/* Inside an epoch. Frees `pending`, unless it is postponed for want of memory or waits for flash.
 */
static void answer(struct pending_read *pending, enum load_status status,
                   const struct entry *entry) {
    size_t bulk = bulk_for(pending, status, entry);
    bool has_memory = !bulk || reserve_take(bulk, &pending->claim);
    reserve_end_claim(&pending->claim);
    if (!has_memory) {
        postpone(pending, entry->value.length);
        if (is_next_to_send(pending))
            reserve_wait_for_reply(&pending->claim, bulk, on_granted);
        return;
    }
    bool on_flash = status == LOAD_FOUND && flash_get_needed(pending->request, &entry->value);
    if (!on_flash || !fetch_loaded(pending, entry)) {
        struct output reply = {0};
        fill(pending, &reply, answer_load(pending, &reply, status, entry));
    }
    if (bulk)
        reserve_give_back(bulk);
}

static void on_loaded(void *context, enum load_status status, const struct entry *entry) {
    struct pending_read *pending = context;
    struct session *session = pending->session;
    bool may_postpone = status == LOAD_FOUND && !pending->resumed && !pending->overtaken &&
                        !is_next_to_send(pending);
    if (may_postpone && !reserve_may_keep_unsent(entry->value.length)) {
        postpone(pending, entry->value.length);
    } else {
        executor_begin(session->executor);
        if (status != LOAD_OUTDATED)
            answer(pending, status, entry);
        else if (pending->overtaken)
            answer(pending, LOAD_NOT_FOUND, NULL);
        else
            read_again(pending);
        executor_end(session->executor);
    }
    session->wake(session);
}

/* For a read that found a stub, and no value. */
static void count_as_miss(struct pending_read *pending, const struct cache *cache) {
    bool touches = pending->request->options & WITH_TOUCH;
    counters_add(&cache->counters, touches ? COUNT_TOUCH_HITS : COUNT_GET_HITS, (uint64_t)-1);
    cache_count(cache, touches ? COUNT_TOUCH_MISSES : COUNT_GET_MISSES);
    cache_count(cache, COUNT_FLASH_MISSES);
    pending->counted_as_hit = false;
}

/* For a meta get that creates a missing entry, or wins a lease. Returns whether there is an entry.
 */
static bool take_lease(struct pending_read *pending, struct cache *cache, const struct probe *probe,
                       struct entry *entry) {
    struct session *session = pending->session;
    struct session *owner = pending->request->options & WITH_VIVIFY ? session : NULL;
    struct plan plan;
    plan_carry_out(&plan, session->executor, owner, cache, probe, pending->request);
    if (plan.result.status != STATUS_OK) {
        *entry = (struct entry){0};
        return false;
    }
    *entry = plan.entry;
    if (plan.result.won)
        pending->won_cas = entry->cas;
    return true;
}

/* A reload may have given the key another cache meanwhile. */
static void read_again(struct pending_read *pending) {
    struct executor *executor = pending->session->executor;
    struct cache *cache = catalog_route(executor->engine->catalog, pending->request->key);
    struct probe probe = store_probe(cache->store, pending->request->key);
    struct entry entry = {0};
    bool found = plan_visible(store_read(&probe, executor->now, false, &entry), &entry);
    if (found ? plan_wins_lease(pending->request, &entry, executor->now)
              : pending->request->options & WITH_VIVIFY)
        found = take_lease(pending, cache, &probe, &entry);
    if (!found && pending->counted_as_hit)
        count_as_miss(pending, cache);
    enum load_status status = found ? LOAD_FOUND : LOAD_NOT_FOUND;
    if (!found && cache->source && !(pending->request->options & (WITH_PEEK | WITH_VIVIFY)))
        status = loader_load(&executor->loader, cache, &probe, executor->now, pending->asked,
                             &entry, on_loaded, pending, &pending->waiter);
    /* The load queues for memory of its own, and what the read was granted would stand in its way.
     */
    if (status == LOAD_PENDING)
        reserve_end_claim(&pending->claim);
    else
        answer(pending, status, &entry);
}

bool waiting_reads_admit_hit(struct session *session, size_t length) {
    if (!reserve_may_keep_unsent(length))
        return false;
    session->output.filled += length;
    count_unsent(session);
    return true;
}

void waiting_reads_resume(struct session *session) {
    size_t ahead = session->output.filled;
    LIST_EACH (node, &session->loads) {
        struct pending_read *pending = pending_of(node);
        ahead += pending->size;
        if (!pending->postponed)
            continue;
        bool fits = ahead <= RESUMED_BYTES_MOST && reserve_may_keep_unsent(pending->size);
        if ((!fits && !is_next_to_send(pending)) || reserve_is_waiting(&pending->claim))
            return;
        pending->postponed = false;
        pending->resumed = true;
        session->postponed_count--;
        read_again(pending);
    }
}

bool waiting_reads_note_sent(struct session *session, size_t bytes) {
    count_unsent(session);
    if (!session->postponed_count)
        return false;
    const struct pending_read *first = pending_of(session->loads.next);
    if (reserve_is_waiting(&first->claim))
        return false;
    return bytes || (first->postponed && is_next_to_send(first));
}

bool waiting_reads_include(const struct session *session, struct text key) {
    LIST_EACH (node, &session->loads)
        if (text_equal(pending_of(node)->request->key, key))
            return true;
    return false;
}

bool waiting_reads_hold_back(const struct session *session, const struct request *request) {
    enum operation operation = request->operation;
    /* A delete may stand for the purge of a tag. */
    if (operation == OP_FLUSH || operation == OP_CONTROL || operation == OP_DELETE)
        return true;
    bool only_reads = operation == OP_GET && !(request->options & (WITH_TOUCH | WITH_VIVIFY));
    return operation < OP_INSPECT && !only_reads && waiting_reads_include(session, request->key);
}

/* The size of an overtaken read's value is not known yet. So their number is limited: even if all
 * are of the largest size, the reserve has room for the loads that they wait behind. */
static bool may_overtake_another(const struct engine *engine) {
    return engine->overtaken_reads <= reserve_limit() / 8 / engine_config(engine)->max_item_size;
}

bool waiting_reads_overtake(struct session *session, struct text key) {
    LIST_EACH (node, &session->loads) {
        struct pending_read *pending = pending_of(node);
        if (pending->overtaken || !text_equal(pending->request->key, key))
            continue;
        if (pending->postponed || !may_overtake_another(session->engine))
            return false;
        pending->overtaken = true;
        session->engine->overtaken_reads++;
    }
    return true;
}

void waiting_reads_abandon(struct session *session) {
    LIST_EACH (node, &session->loads) {
        struct pending_read *pending = pending_of(node);
        if (!pending->postponed && !pending->flash_get)
            loader_abandon(pending->waiter);
        forget(pending, false);
    }
    free(session->get_group);
    reserve_count_unsent_loaded(session->unsent_loaded, 0);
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
                                     .asked = session_stamp(session),
                                     .group = grouped ? session->get_group : NULL,
                                     .reports_failure = reports_failure};
    if (grouped)
        pending->group->loading++;
    list_append(&session->loads, &pending->link);
    session->load_count++;
    reserve_charge(PENDING_CHARGE);
    return pending;
}

void waiting_reads_add(struct session *session, struct step *step) {
    struct executor *executor = session->executor;
    bool reports_failure = step->cache->config->on_error == ON_ERROR_ERROR;
    struct pending_read *pending = create_pending(session, &step->request, reports_failure);
    struct entry entry;
    enum load_status status = LOAD_FAILED;
    if (pending) {
        status = loader_load(&executor->loader, step->cache, &step->probe, executor->now,
                             pending->asked, &entry, on_loaded, pending, &pending->waiter);
        if (status == LOAD_PENDING &&
            (pending->placeholder = output_add_placeholder(&session->output)))
            return;
        bool on_flash = status == LOAD_FOUND && flash_get_needed(&step->request, &entry.value);
        if ((on_flash || bulk_for(pending, status, &entry)) &&
            (pending->placeholder = output_add_placeholder(&session->output))) {
            answer(pending, status, &entry);
            return;
        }
        if (status == LOAD_PENDING)
            loader_abandon(pending->waiter);
        forget(pending, false);
    }
    struct pending_read at_once = {
        .session = session, .request = &step->request, .reports_failure = reports_failure};
    if (answer_load(&at_once, &session->output, status, &entry))
        session->get_failed = step->request.dialect == DIALECT_TEXT;
}

void waiting_reads_add_flash(struct session *session, struct step *step, const struct entry *entry,
                             const struct result *result) {
    bool reports_failure = step->cache->config->on_error == ON_ERROR_ERROR;
    struct pending_read *pending = create_pending(session, &step->request, reports_failure);
    if (pending) {
        pending->counted_as_hit = true;
        pending->won_cas = result->won ? entry->cas : 0;
        if (wait_for_flash(pending, entry, result) &&
            (pending->placeholder = output_add_placeholder(&session->output)))
            return;
        forget(pending, false);
    }
    struct pending_read at_once = {.session = session, .request = &step->request};
    answer_load(&at_once, &session->output, LOAD_FAILED, NULL);
}
