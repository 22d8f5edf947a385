/* The keys that a connection has written to weak caches, so that its entries can go when it does.
 * It is a set of hashes: the entry itself names its owner, so a stale member does no harm. Members
 * whose entries have gone are dropped whenever the set would grow. */
#include <stdlib.h>

#include "base/budget.h"
#include "command/commands.h"

enum { SLOTS_LEAST = 16, REMOVALS_PER_TURN = 1024 };

struct member {
    uint64_t hash;
    const struct cache *cache; /* NULL in a free slot */
};

struct ownership {
    struct list link; /* among the executor's orphans */
    uint64_t owner;
    uint64_t generation; /* the catalog's, when the first member was added */
    size_t count, slots;
    size_t next; /* to be removed */
    struct member members[];
};

struct search {
    uint64_t owner;
    bool removes, found;
};

static bool visit(void *context, const struct entry *entry) {
    struct search *search = context;
    search->found |= entry->owner == search->owner;
    return entry->owner == search->owner && search->removes;
}

static bool find_entries(const struct ownership *ownership, const struct member *member,
                         const struct executor *executor, bool removes) {
    const struct catalog *catalog = executor->engine->catalog;
    struct search search = {ownership->owner, removes, false};
    if (!member->cache)
        return false;
    if (member->cache->store)
        store_scan_hash(member->cache->store, member->hash, executor->now, visit, &search,
                        REMOVED_COLLECTED);
    /* A reload may have moved it. */
    for (size_t i = 0;
         ownership->generation != catalog->generation && !search.found && i < catalog->shelf_count;
         i++)
        store_scan_hash(catalog->shelves[i].store, member->hash, executor->now, visit, &search,
                        REMOVED_COLLECTED);
    return search.found;
}

static size_t size_for(size_t slots) {
    return sizeof(struct ownership) + slots * sizeof(struct member);
}

static void destroy(struct ownership *ownership) {
    budget_release(size_for(ownership->slots));
    free(ownership);
}

static void insert(struct ownership *ownership, struct member member) {
    struct member *slot = &ownership->members[member.hash % ownership->slots];
    while (slot->cache && (slot->hash != member.hash || slot->cache != member.cache))
        slot = slot + 1 == ownership->members + ownership->slots ? ownership->members : slot + 1;
    ownership->count += !slot->cache;
    *slot = member;
}

static bool rebuild(struct session *session) {
    struct ownership *old = session->ownership;
    size_t alive = 0;
    for (size_t i = 0; old && i < old->slots; i++)
        alive += find_entries(old, &old->members[i], session->executor, false);
    size_t slots = SLOTS_LEAST + alive * 2;
    struct ownership *ownership = calloc(1, size_for(slots));
    if (!ownership)
        return false;
    budget_charge(size_for(slots));
    ownership->owner = session->id;
    ownership->generation = old ? old->generation : session->engine->catalog->generation;
    ownership->slots = slots;
    for (size_t i = 0; old && i < old->slots; i++)
        if (find_entries(old, &old->members[i], session->executor, false))
            insert(ownership, old->members[i]);
    if (old)
        destroy(old);
    session->ownership = ownership;
    return true;
}

bool ownership_add(struct session *session, const struct cache *cache, uint64_t hash) {
    const struct ownership *ownership = session->ownership;
    if ((!ownership || ownership->count >= ownership->slots / 8 * 7) && !rebuild(session))
        return false;
    insert(session->ownership, (struct member){hash, cache});
    return true;
}

void ownership_give_up(struct session *session) {
    if (session->ownership)
        list_append(&session->executor->orphans, &session->ownership->link);
}

bool executor_tidy(struct executor *executor) {
    for (unsigned removals = 0; removals < REMOVALS_PER_TURN && !list_empty(&executor->orphans);
         removals++) {
        struct ownership *ownership = CONTAINER_OF(executor->orphans.next, struct ownership, link);
        find_entries(ownership, &ownership->members[ownership->next], executor, true);
        if (++ownership->next == ownership->slots)
            destroy(CONTAINER_OF(list_pop(&executor->orphans), struct ownership, link));
        epoch_throttle();
    }
    return !list_empty(&executor->orphans);
}
