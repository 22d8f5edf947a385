/* What a request does to one key: the single implementation of each operation, whichever protocol
 * it came in. Deciding is kept apart from doing, so that a write-through can ask its upstream in
 * between. */
#pragma once
#include "command/session.h"

struct plan {
    enum { PLAN_KEEP, PLAN_PUT, PLAN_REMOVE } action;
    enum put_kind kind;
    bool supersedes_loads;
    bool inherits_stamp; /* the new value is made from the old, and is as old */
    bool began_earlier;  /* so a purge may have overtaken the new value already */
    enum { UPSTREAM_UNTOUCHED, UPSTREAM_GETS_VALUE, UPSTREAM_LOSES_KEY } upstream;
    struct entry entry;   /* to be put; its value may lie in the executor's scratch space */
    struct blob *blob;    /* a reference that the plan holds */
    size_t memory_wanted; /* the length of a value that there was no memory to make, or 0 */
    bool old_on_flash;    /* with that: it is the old value, now in `entry`, that must be fetched */
    struct result result;
    uint64_t writer; /* as in a notice; read only if the plan is carried out without its request */
};

/* `old` is the entry that a client would see, or NULL. */
void plan_make(struct plan *plan, struct executor *executor, const struct cache *cache,
               const struct request *request, const struct entry *old);
/* A plan that fails with this status, and removes the key so that no outdated value stays. */
void plan_make_removal(struct plan *plan, enum status status);

static inline bool plan_needs_flash(const struct plan *plan) {
    return plan->memory_wanted && plan->old_on_flash;
}

static inline const struct entry *plan_visible(enum lookup lookup, const struct entry *entry) {
    return lookup == LOOKUP_FOUND && !(entry->marks & ENTRY_ABSENT) ? entry : NULL;
}

/* Describes an entry as a successful result. */
static inline void plan_describe(struct result *result, const struct executor *executor,
                                 const struct entry *entry) {
    /* Every field is named, which spares the compiler from zeroing them all first. */
    *result = (struct result){
        .status = STATUS_OK,
        .flags = entry->flags,
        .value = {value_is_plain(&entry->value) ? entry->value.stored.data : NULL,
                  entry->value.length},
        .blob = entry->value.blob,
        .cas = engine_config(executor->engine)->cas_enabled ? entry->cas : 0,
        .number = 0,
        .now = executor->now,
        .deadline = entry_deadline(entry),
        .old_deadline = entry_deadline(entry),
        .accessed = entry->accessed,
        .size = entry->size,
        .fetched = entry->fetched,
        .stale = entry->marks & ENTRY_STALE,
        .leased = entry->marks & ENTRY_LEASED,
        .created = false,
        .won = false,
    };
}

/* Whether a read of this entry wins its lease. */
bool plan_wins_lease(const struct request *request, const struct entry *entry, int64_t now);
