#include "command/weak_keys.h"

#include <stdlib.h>

enum {
    SERIAL_BITS = 24,
    CHUNK_RECORDS = 60,     /* which makes a chunk 1 KiB */
    SWEPT_FOR_EACH_NEW = 2, /* chunks; so at most about half of all records are outdated */
    ORPHANS_PER_TURN = 16,
};

struct record {
    uint64_t hash;
    uint32_t serial;
    uint16_t cache;
    uint16_t generation; /* the catalog's, when it was written */
};

/* All of a session's chunks are full, except its last. */
struct chunk {
    struct list in_session;
    struct list in_executor; /* among its weak chunks, or its orphans */
    struct session *session; /* NULL for an orphan */
    uint64_t session_id;
    size_t count;
    struct record records[CHUNK_RECORDS];
};

struct search {
    uint64_t owner;
    bool removes, found;
    size_t key_length; /* of the entry that was removed; 0 if none was */
    char key[KEY_MAX];
};

static bool visit(void *context, const struct entry *entry) {
    struct search *search = context;
    if (entry->owner != search->owner)
        return false;
    search->found = true;
    if (search->removes) {
        search->key_length = entry->key.length;
        text_put(search->key, entry->key);
    }
    return search->removes;
}

/* Returns whether the record's entry is still there. */
static bool find_entry(const struct executor *executor, uint64_t session_id,
                       const struct record *record, bool removes) {
    struct catalog *catalog = executor->engine->catalog;
    struct search search = {.owner = session_id << SERIAL_BITS | record->serial,
                            .removes = removes};
    struct store *store = catalog->caches[record->cache]->store;
    if (store)
        store_scan_hash(store, record->hash, executor->now, visit, &search, REMOVED_COLLECTED);
    bool may_have_moved = record->generation != (uint16_t)catalog->generation;
    for (size_t i = 0; may_have_moved && !search.found && i < catalog->store_count; i++)
        store_scan_hash(catalog->stores[i].store, record->hash, executor->now, visit, &search,
                        REMOVED_COLLECTED);
    if (search.key_length)
        change_log_announce(&catalog->changes, NOTICE_KEY,
                            (struct text){search.key, search.key_length});
    return search.found;
}

static void destroy(struct chunk *chunk) {
    list_remove(&chunk->in_session);
    list_remove(&chunk->in_executor);
    reserve_release_standing(sizeof *chunk);
    free(chunk);
}

static struct chunk *last_chunk(const struct session *session) {
    return CONTAINER_OF(session->weak_chunks.previous, struct chunk, in_session);
}

/* What is left of the chunk tops up its session's last, and any remainder becomes the last. */
static void sweep_chunk(struct executor *executor, struct chunk *chunk) {
    size_t kept = 0;
    for (size_t i = 0; i < chunk->count; i++)
        if (find_entry(executor, chunk->session_id, &chunk->records[i], false))
            chunk->records[kept++] = chunk->records[i];
    chunk->count = kept;
    struct chunk *last = last_chunk(chunk->session);
    while (last != chunk && chunk->count && last->count < CHUNK_RECORDS)
        last->records[last->count++] = chunk->records[--chunk->count];
    if (!chunk->count) {
        destroy(chunk);
        return;
    }
    list_remove(&chunk->in_session);
    list_append(&chunk->session->weak_chunks, &chunk->in_session);
    list_append(&executor->weak_chunks, &chunk->in_executor);
}

void weak_keys_sweep(struct executor *executor, unsigned chunks) {
    for (struct list *node; chunks && (node = list_pop(&executor->weak_chunks)); chunks--)
        sweep_chunk(executor, CONTAINER_OF(node, struct chunk, in_executor));
}

static bool has_room(const struct session *session) {
    return !list_empty(&session->weak_chunks) && last_chunk(session)->count < CHUNK_RECORDS;
}

bool weak_keys_prepare(struct session *session) {
    if (has_room(session))
        return true;
    weak_keys_sweep(session->executor, SWEPT_FOR_EACH_NEW);
    if (has_room(session))
        return true;
    struct chunk *chunk = malloc(sizeof *chunk);
    if (!chunk)
        return false;
    reserve_charge_standing(sizeof *chunk);
    *chunk = (struct chunk){.session = session, .session_id = session->id};
    list_append(&session->weak_chunks, &chunk->in_session);
    list_append(&session->executor->weak_chunks, &chunk->in_executor);
    return true;
}

uint64_t weak_keys_own(struct session *session, const struct cache *cache, uint64_t hash,
                       uint64_t old_owner) {
    if (old_owner >> SERIAL_BITS == session->id)
        return old_owner;
    uint32_t serial = session->weak_serial++ % (1U << SERIAL_BITS);
    struct chunk *chunk = last_chunk(session);
    chunk->records[chunk->count++] =
        (struct record){hash, serial, cache->id, (uint16_t)session->engine->catalog->generation};
    return session->id << SERIAL_BITS | serial;
}

void weak_keys_give_up(struct session *session) {
    for (struct list *node; (node = list_pop(&session->weak_chunks));) {
        struct chunk *chunk = CONTAINER_OF(node, struct chunk, in_session);
        chunk->session = NULL;
        list_remove(&chunk->in_executor);
        list_append(&session->executor->orphans, &chunk->in_executor);
    }
}

bool weak_keys_remove_orphans(struct executor *executor) {
    struct list *node;
    for (unsigned chunks = 0; chunks < ORPHANS_PER_TURN && (node = list_pop(&executor->orphans));
         chunks++) {
        struct chunk *chunk = CONTAINER_OF(node, struct chunk, in_executor);
        for (size_t i = 0; i < chunk->count; i++) {
            find_entry(executor, chunk->session_id, &chunk->records[i], true);
            epoch_throttle();
        }
        destroy(chunk);
    }
    return !list_empty(&executor->orphans);
}
