#include "command/key_operations.h"

#include <ctype.h>

#include "catalog/flash_stubs.h"
#include "catalog/validity.h"
#include "codec/charged.h"
#include "command/flash_fetch.h"

/* A write whose lifetime is already over never reaches the store, which gives out CAS values. Its
 * reply has this one, because 0 would tell the client that the write had failed. */
#define CAS_OF_EXPIRED_WRITE INT64_MAX

/* The inputs of a decision. */
struct facts {
    struct executor *executor;
    const struct cache *cache;
    const struct request *request;
    const struct entry *old;
    uint64_t old_cas; /* as clients see it */
    int64_t now;
};

static void decline(struct plan *plan, enum status status) {
    plan->result.status = status;
}

/* Returns where to put a value that the request makes. Without memory it declines, and gives NULL.
 */
static char *make_value(struct plan *plan, const struct facts *facts, size_t length) {
    if (length <= VALUE_INLINE_MAX)
        return facts->executor->scratch;
    plan->blob = blob_create(length, facts->request->claim);
    if (plan->blob)
        return plan->blob->data;
    plan->memory_wanted = length;
    plan->old_on_flash = false;
    decline(plan, STATUS_NO_MEMORY);
    return NULL;
}

static bool mismatches(const struct facts *facts) {
    const struct request *request = facts->request;
    return request->options & WITH_COMPARE && request->compare_cas &&
           request->compare_cas != facts->old_cas;
}

/* For a value that is made from the old one, which is then as old as that was. */
static void inherit_tags(struct plan *plan, const struct facts *facts) {
    plan->entry.tags = facts->old->tags;
    /* A write-through makes it the upstream's value, and is stamped when it begins. */
    plan->inherits_stamp = !facts->cache->config->write_through;
}

/* Adds the request's tags to any that are inherited. False if that makes too many. */
static bool add_tags(struct plan *plan, const struct facts *facts) {
    struct tag_set *set = &facts->executor->tags;
    set->count = 0;
    if (!tag_set_add_packed(set, plan->entry.tags) || !request_add_tags(facts->request, set))
        return false;
    plan->entry.tags = tag_set_packed(set);
    return true;
}

/* An append usually keeps the old value's stamp. But if it brings a tag, an earlier purge of that
 * tag would then remove it. So it gets a new stamp, provided that the old value is still valid once
 * that stamp has been taken. A cache that follows always keeps the old stamp, because there it also
 * says how long the value is trusted. */
static bool may_renew_stamp(const struct facts *facts) {
    if (!(facts->request->options & WITH_TAGS) || facts->cache->config->follow)
        return false;
    struct entry old = *facts->old;
    return validity_check(facts->executor->engine->catalog, &old, facts->now);
}

static void give_stamp(struct plan *plan, const struct facts *facts) {
    uint64_t stamp = facts->request->stamp;
    if (!stamp)
        stamp = purges_stamp(&facts->executor->engine->catalog->purges, facts->now);
    if (facts->old && plan->inherits_stamp && !may_renew_stamp(facts)) {
        plan->entry.stamp = max_u64(facts->old->stamp, 1);
    } else {
        plan->entry.stamp = stamp;
        plan->began_earlier = facts->request->stamp != 0;
    }
}

/* Plans to write `plan->entry`, whose value and deadline are set, as a new version. */
static void put_new(struct plan *plan, const struct facts *facts, bool reaches_upstream) {
    const struct request *request = facts->request;
    bool brings_tags = UNLIKELY(request->options & WITH_TAGS) && request->operation == OP_STORE;
    if (brings_tags && !add_tags(plan, facts)) {
        decline(plan, STATUS_NOT_STORED);
        return;
    }
    if (UNLIKELY(plan->entry.tags.length || validity_needs_stamp(facts->cache)))
        give_stamp(plan, facts);
    plan->action = PLAN_PUT;
    plan->kind = PUT_WRITE;
    plan->supersedes_loads = true;
    plan->upstream = reaches_upstream ? UPSTREAM_GETS_VALUE : UPSTREAM_UNTOUCHED;
    plan->entry.cas = facts->request->new_cas;
    if (UNLIKELY(plan->entry.deadline <= facts->now) && !plan->entry.cas)
        plan->entry.cas = CAS_OF_EXPIRED_WRITE;
    cache_set_lifetimes(facts->cache, &plan->entry, facts->now);
    plan_describe(&plan->result, facts->executor, &plan->entry);
    plan->result.created = !facts->old;
    plan->result.old_deadline = facts->old ? entry_deadline(facts->old) : CLOCK_NEVER;
}

static void put_amended(struct plan *plan, const struct facts *facts, enum put_kind kind) {
    plan->action = PLAN_PUT;
    plan->kind = kind;
    plan->entry = *facts->old;
    if (facts->request->options & WITH_TOUCH)
        plan->entry.deadline = engine_deadline(facts->request->exptime, facts->now);
    plan->result.deadline = entry_deadline(&plan->entry);
}

bool plan_wins_lease(const struct request *request, const struct entry *entry, int64_t now) {
    if (request->dialect != DIALECT_META || entry->marks & ENTRY_LEASED)
        return false;
    if (entry->marks & ENTRY_STALE)
        return true;
    if (!(request->options & WITH_RECACHE) || !request->recache)
        return false;
    int64_t deadline = request->options & WITH_TOUCH_FIRST ? engine_deadline(request->exptime, now)
                                                           : entry_deadline(entry);
    return deadline < engine_deadline(request->recache, now);
}

static void plan_read(struct plan *plan, const struct facts *facts) {
    const struct request *request = facts->request;
    if (facts->old) {
        plan_describe(&plan->result, facts->executor, facts->old);
        plan->result.won = plan_wins_lease(request, facts->old, facts->now);
        put_amended(plan, facts, request->options & WITH_NO_USE ? PUT_AMEND : PUT_ACCESS);
        if (plan->result.won)
            plan->entry.marks |= ENTRY_LEASED;
    } else if (request->options & WITH_VIVIFY) {
        plan->entry =
            (struct entry){.value = value_plain(text_of(""), NULL),
                           .deadline = engine_deadline(request->vivify_exptime, facts->now),
                           .accessed = facts->now};
        put_new(plan, facts, false);
        plan->entry.marks = ENTRY_LEASED;
        plan->entry.grace = 0;
        plan->result.won = true;
    } else {
        decline(plan, STATUS_NOT_FOUND);
    }
}

static void plan_touch(struct plan *plan, const struct facts *facts) {
    /* The comparison is for the touch that follows a load. */
    if (!facts->old ||
        (facts->request->options & WITH_COMPARE && facts->request->compare_cas != facts->old->cas))
        decline(plan, STATUS_NOT_FOUND);
    else {
        plan_describe(&plan->result, facts->executor, facts->old);
        put_amended(plan, facts, PUT_ACCESS);
    }
}

/* Declines, and returns true, if the old value is on flash and the request has not fetched it. */
static bool lacks_old_value(struct plan *plan, const struct facts *facts) {
    const struct value *old = &facts->old->value;
    if (LIKELY(!old->on_flash) || flash_fetch_has(facts->executor->fetched, old))
        return false;
    plan->entry.value = *old;
    plan->memory_wanted = old->stored.length;
    plan->old_on_flash = true;
    decline(plan, STATUS_NO_MEMORY);
    return true;
}

static bool copy_old_value(const struct facts *facts, char *out) {
    struct value old = facts->old->value;
    if (old.on_flash)
        old = flash_stubs_value(&old, facts->executor->fetched->bytes);
    return value_is_plain(&old) ? value_expand(&old, out)
                                : compression_expand(facts->cache, &old, out);
}

static void plan_join(struct plan *plan, const struct facts *facts) {
    const struct request *request = facts->request;
    const struct entry *old = facts->old;
    size_t length = old->value.length + request->value.length;
    if (mismatches(facts)) {
        decline(plan, STATUS_EXISTS);
    } else if (!cache_fits(engine_config(facts->executor->engine), request->key.length, length,
                           old->flags)) {
        decline(plan, STATUS_NOT_STORED);
    } else if (!lacks_old_value(plan, facts)) {
        char *joined = make_value(plan, facts, length);
        if (!joined)
            return;
        bool appends = request->mode == MODE_APPEND;
        text_put(appends ? joined + old->value.length : joined, request->value);
        if (!copy_old_value(facts, appends ? joined : joined + request->value.length)) {
            decline(plan, STATUS_NO_MEMORY);
            return;
        }
        if (UNLIKELY(facts->cache->compression))
            compression_postpone(facts->cache);
        plan->entry =
            (struct entry){.value = value_plain((struct text){joined, length}, plan->blob),
                           .flags = old->flags,
                           .deadline = old->deadline};
        inherit_tags(plan, facts);
        put_new(plan, facts, true);
    }
}

static enum status store_condition(const struct facts *facts) {
    const struct request *request = facts->request;
    switch (request->mode) {
    case MODE_SET:
        return STATUS_OK;
    case MODE_ADD:
        return facts->old ? STATUS_NOT_STORED : STATUS_OK;
    case MODE_REPLACE:
        return facts->old ? STATUS_OK : STATUS_NOT_STORED;
    case MODE_CAS:
        if (!facts->old)
            return STATUS_NOT_FOUND;
        if (request->options & WITH_INVALIDATE && request->compare_cas &&
            request->compare_cas < facts->old_cas)
            return STATUS_OK;
        return request->compare_cas && request->compare_cas == facts->old_cas ? STATUS_OK
                                                                              : STATUS_EXISTS;
    default:
        return request->options & WITH_VIVIFY ? STATUS_OK : STATUS_NOT_STORED;
    }
}

static void plan_store(struct plan *plan, const struct facts *facts) {
    const struct request *request = facts->request;
    bool joins = request->mode == MODE_APPEND || request->mode == MODE_PREPEND;
    plan->result.value = request->value;
    if (joins && facts->old) {
        plan_join(plan, facts);
        return;
    }
    decline(plan, store_condition(facts));
    if (plan->result.status != STATUS_OK)
        return;
    plan->entry = (struct entry){.flags = request->flags};
    value_make_plain(&plan->entry.value, request->value, request->blob);
    plan->entry.deadline =
        engine_deadline(joins ? request->vivify_exptime : request->exptime, facts->now);
    if (request->mode == MODE_CAS && request->compare_cas != facts->old_cas) {
        /* Computed from an older version: better than nothing, and still stale. */
        plan->entry.deadline = facts->old->deadline;
        plan->entry.marks = ENTRY_STALE | (facts->old->marks & ENTRY_LEASED);
    }
    put_new(plan, facts, true);
}

static void plan_delete(struct plan *plan, const struct facts *facts) {
    const struct request *request = facts->request;
    const struct entry *old = facts->old;
    bool compares = request->options & WITH_COMPARE;
    if (old && compares && request->compare_cas != facts->old_cas) {
        decline(plan, STATUS_EXISTS);
        return;
    }
    /* Even with nothing to see, there may be a load in flight or an expired value in reserve. */
    plan_make_removal(plan, old ? STATUS_OK : STATUS_NOT_FOUND);
    if (old && request->options & WITH_EMPTY) {
        plan->entry = (struct entry){.value = value_plain(text_of(""), NULL),
                                     .flags = request->flags,
                                     .deadline = engine_deadline(request->exptime, facts->now)};
        put_new(plan, facts, false);
    } else if (old && request->options & WITH_INVALIDATE) {
        put_amended(plan, facts, PUT_AMEND);
    }
    if (old) {
        /* Emptying a value does not make a new version of it. */
        bool keeps_cas = !request->new_cas && !(request->options & WITH_INVALIDATE);
        plan->entry.cas = keeps_cas ? old->cas : request->new_cas;
        plan->entry.marks = request->options & WITH_INVALIDATE ? ENTRY_STALE : 0;
        plan->result.value.length = old->value.length;
    }
    bool deletes = !(request->options & WITH_INVALIDATE) && (old || !compares);
    if (deletes && facts->cache->config->delete_through)
        plan->upstream = UPSTREAM_LOSES_KEY;
}

/* As strtoull would: white space may surround the number, and a sign precede it. The only number
 * that may have a minus sign is zero. */
static bool read_counter(struct text value, uint64_t *number) {
    const char *at = value.data;
    const char *end = at + value.length;
    while (at < end && isspace((unsigned char)*at))
        at++;
    bool negative = at < end && *at == '-';
    if (negative || (at < end && *at == '+'))
        at++;
    const char *digits = at;
    while (at < end && isdigit((unsigned char)*at))
        at++;
    if (at < end && *at && !isspace((unsigned char)*at))
        return false;
    if (!text_to_u64((struct text){digits, (size_t)(at - digits)}, number))
        return false;
    return !negative || *number == 0;
}

/* A number is compressed or on flash only if it has a lot of padding. */
static enum status read_old_counter(const struct facts *facts, uint64_t *number) {
    const struct value *old = &facts->old->value;
    if (LIKELY(value_is_plain(old)))
        return read_counter(value_bytes(old), number) ? STATUS_OK : STATUS_NOT_A_NUMBER;
    char *bytes = charged_allocate(old->length);
    enum status status = STATUS_OK;
    if (!bytes || !copy_old_value(facts, bytes))
        status = STATUS_NO_MEMORY;
    else if (!read_counter((struct text){bytes, old->length}, number))
        status = STATUS_NOT_A_NUMBER;
    charged_free(bytes);
    return status;
}

static void put_counter(struct plan *plan, const struct facts *facts, uint64_t number) {
    const struct request *request = facts->request;
    const struct entry *old = facts->old;
    /* memcached changes a number that fits in place, which pads it and keeps its marks. An
     * upstream must get a plain one. */
    size_t width = old && !facts->cache->config->write_through ? old->value.length : 0;
    char *digits = make_value(plan, facts, width);
    if (!digits)
        return;
    size_t length = (size_t)(text_put_u64(digits, number) - digits);
    if (length < width)
        memset(digits + length, ' ', width - length);
    plan->entry = (struct entry){
        .value = value_plain((struct text){digits, max_u64(length, width)}, plan->blob),
        .flags = old ? old->flags : 0,
        .marks = old && length <= old->value.length ? old->marks : 0};
    if (!old)
        plan->entry.deadline = engine_deadline(request->vivify_exptime, facts->now);
    else
        plan->entry.deadline = request->options & WITH_TOUCH
                                   ? engine_deadline(request->exptime, facts->now)
                                   : old->deadline;
    if (old)
        inherit_tags(plan, facts);
    put_new(plan, facts, true);
    plan->result.number = number;
}

static void change_counter(struct plan *plan, const struct facts *facts) {
    uint64_t delta = facts->request->delta;
    uint64_t number = 0;
    enum status status = read_old_counter(facts, &number);
    if (status != STATUS_OK)
        decline(plan, status);
    else if (facts->request->options & WITH_DECREMENT)
        put_counter(plan, facts, number - min_u64(number, delta));
    else
        put_counter(plan, facts, number + delta);
}

static void plan_arithmetic(struct plan *plan, const struct facts *facts) {
    const struct request *request = facts->request;
    if (!facts->old && !(request->options & WITH_VIVIFY))
        decline(plan, STATUS_NOT_FOUND);
    else if (!facts->old)
        put_counter(plan, facts, request->initial);
    else if (facts->old->value.length && mismatches(facts))
        decline(plan, STATUS_EXISTS);
    else if (!lacks_old_value(plan, facts))
        change_counter(plan, facts);
}

static void start(struct plan *plan) {
    plan->action = PLAN_KEEP;
    plan->supersedes_loads = false;
    plan->upstream = UPSTREAM_UNTOUCHED;
    plan->blob = NULL;
    plan->memory_wanted = 0;
    plan->inherits_stamp = plan->began_earlier = false;
    plan->result = (struct result){0};
}

void plan_make(struct plan *plan, struct executor *executor, const struct cache *cache,
               const struct request *request, const struct entry *old) {
    static void (*const planners[])(struct plan *, const struct facts *) = {
        [OP_GET] = plan_read,      [OP_STORE] = plan_store,
        [OP_DELETE] = plan_delete, [OP_ARITHMETIC] = plan_arithmetic,
        [OP_TOUCH] = plan_touch,
    };
    uint64_t old_cas = old && engine_config(executor->engine)->cas_enabled ? old->cas : 0;
    start(plan);
    planners[request->operation](
        plan, &(struct facts){executor, cache, request, old, old_cas, executor->now});
}

void plan_make_removal(struct plan *plan, enum status status) {
    start(plan);
    plan->action = PLAN_REMOVE;
    plan->supersedes_loads = true;
    plan->writer = 0;
    plan->result.status = status;
}
