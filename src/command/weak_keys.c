#include "command/weak_keys.h"

#include <stdlib.h>

#include "memory/reserve.h"

enum { SLOTS_LEAST = 16, REMOVALS_PER_TURN = 1024 };

struct member {
    uint64_t hash;
    const struct cache *cache; /* NULL in a free slot */
};

struct weak_keys {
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

static bool find_entries(const struct weak_keys *keys, const struct member *member,
                         const struct executor *executor, bool removes) {
    const struct catalog *catalog = executor->engine->catalog;
    struct search search = {keys->owner, removes, false};
    if (!member->cache)
        return false;
    if (member->cache->store)
        store_scan_hash(member->cache->store, member->hash, executor->now, visit, &search,
                        REMOVED_COLLECTED);
    /* A reload may have moved it. */
    for (size_t i = 0;
         keys->generation != catalog->generation && !search.found && i < catalog->store_count; i++)
        store_scan_hash(catalog->stores[i].store, member->hash, executor->now, visit, &search,
                        REMOVED_COLLECTED);
    return search.found;
}

static size_t size_for(size_t slots) {
    return sizeof(struct weak_keys) + slots * sizeof(struct member);
}

static void destroy(struct weak_keys *keys) {
    reserve_release(size_for(keys->slots));
    free(keys);
}

static void insert(struct weak_keys *keys, struct member member) {
    struct member *slot = &keys->members[member.hash % keys->slots];
    while (slot->cache && (slot->hash != member.hash || slot->cache != member.cache))
        slot = slot + 1 == keys->members + keys->slots ? keys->members : slot + 1;
    keys->count += !slot->cache;
    *slot = member;
}

static bool rebuild(struct session *session) {
    struct weak_keys *old = session->weak_keys;
    size_t alive = 0;
    for (size_t i = 0; old && i < old->slots; i++)
        alive += find_entries(old, &old->members[i], session->executor, false);
    size_t slots = SLOTS_LEAST + alive * 2;
    struct weak_keys *keys = calloc(1, size_for(slots));
    if (!keys)
        return false;
    reserve_charge(size_for(slots));
    keys->owner = session->id;
    keys->generation = old ? old->generation : session->engine->catalog->generation;
    keys->slots = slots;
    for (size_t i = 0; old && i < old->slots; i++)
        if (find_entries(old, &old->members[i], session->executor, false))
            insert(keys, old->members[i]);
    if (old)
        destroy(old);
    session->weak_keys = keys;
    return true;
}

bool weak_keys_add(struct session *session, const struct cache *cache, uint64_t hash) {
    const struct weak_keys *keys = session->weak_keys;
    if ((!keys || keys->count >= keys->slots / 8 * 7) && !rebuild(session))
        return false;
    insert(session->weak_keys, (struct member){hash, cache});
    return true;
}

void weak_keys_give_up(struct session *session) {
    if (session->weak_keys)
        list_append(&session->executor->orphans, &session->weak_keys->link);
}

bool weak_keys_remove_orphans(struct executor *executor) {
    for (unsigned removals = 0; removals < REMOVALS_PER_TURN && !list_empty(&executor->orphans);
         removals++) {
        struct weak_keys *keys = CONTAINER_OF(executor->orphans.next, struct weak_keys, link);
        find_entries(keys, &keys->members[keys->next], executor, true);
        if (++keys->next == keys->slots)
            destroy(CONTAINER_OF(list_pop(&executor->orphans), struct weak_keys, link));
        epoch_throttle();
    }
    return !list_empty(&executor->orphans);
}
