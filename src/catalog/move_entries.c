#include "catalog/move_entries.h"

/* The entries that one step of a scan has picked. Their pointers last until the epoch is left. */
struct batch {
    const struct catalog *catalog;
    const struct store *from;
    bool only_fetched;
    size_t count;
    struct entry entries[STORE_SCAN_MOST];
};

/* The room that a store will have once its own leavers have gone. Arrivals may use it early, or two
 * full stores could not exchange their entries. */
struct vacancy {
    int64_t bytes, entries;
};

struct move {
    struct catalog *catalog;
    int64_t now;
    struct vacancy vacancies[CACHES_MAX + 1]; /* in the order of the catalog's stores */
    struct vacancy of_dropped_store;
    struct batch batch;
};

/* Returns false if the entry means nothing to that cache. */
static bool give_to(const struct cache *cache, struct entry *entry) {
    if (entry->cache == cache->id)
        return true;
    /* What an upstream said of a key means nothing to another. */
    entry->cache = cache->id;
    entry->validator.length = 0;
    return !(entry->marks & ENTRY_ABSENT);
}

static void add_to_batch(struct batch *batch, const struct entry *entry) {
    INVARIANT(batch->count < STORE_SCAN_MOST);
    batch->entries[batch->count++] = *entry;
}

static bool pick_leaver(void *context, const struct entry *entry) {
    struct batch *batch = context;
    if (catalog_route(batch->catalog, entry->key)->store == batch->from ||
        (batch->only_fetched && !entry->fetched))
        return false;
    if (entry->blob)
        blob_retain(entry->blob);
    add_to_batch(batch, entry);
    return true;
}

static struct vacancy *vacancy_of(struct move *move, const struct store *store) {
    for (size_t i = 0; i < move->catalog->store_count; i++)
        if (move->catalog->stores[i].store == store)
            return &move->vacancies[i];
    return &move->of_dropped_store;
}

static bool count_leaver(void *context, const struct entry *entry) {
    struct move *move = context;
    if (catalog_route(move->catalog, entry->key)->store != move->batch.from) {
        struct vacancy *vacancy = vacancy_of(move, move->batch.from);
        vacancy->bytes += entry->size;
        vacancy->entries++;
    }
    return false;
}

static void use_up(struct vacancy *vacancy, const struct entry *entry) {
    vacancy->bytes -= entry->size;
    vacancy->entries--;
}

static bool put(struct store *store, struct entry *entry, enum put_kind kind, int64_t now) {
    struct probe probe = store_probe(store, entry->key);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    bool stored = store_put(&transaction, entry, kind);
    store_end(&transaction);
    return stored;
}

static void place(struct move *move, struct entry *entry, bool was_pinned) {
    const struct cache *cache = catalog_route(move->catalog, entry->key);
    if (!give_to(cache, entry) || put(cache->store, entry, PUT_RESTORE, move->now))
        return;
    struct vacancy *vacancy = vacancy_of(move, cache->store);
    bool stays_pinned = was_pinned && store_policy(cache->store) == POLICY_NONE;
    bool fits_later = vacancy->bytes >= entry->size && vacancy->entries > 0;
    if ((stays_pinned || fits_later) && put(cache->store, entry, PUT_PINNED, move->now)) {
        use_up(vacancy, entry);
        return;
    }
    /* It left its old store quietly, so its new cache gains it before losing it. */
    catalog_announce(move->catalog, entry, ENTRY_ADDED);
    catalog_announce(move->catalog, entry, REMOVED_SIZE);
}

static void move_from(struct move *move, const struct managed_store *from, bool only_fetched) {
    struct batch *batch = &move->batch;
    batch->from = from->store;
    batch->only_fetched = only_fetched;
    struct vacancy *vacancy = vacancy_of(move, from->store);
    struct store_cursor cursor = {0};
    for (bool more = true; more; epoch_throttle()) {
        uint32_t segment = cursor.segment;
        batch->count = 0;
        more = store_scan(from->store, &cursor, move->now, pick_leaver, batch, REMOVED_QUIETLY);
        if (batch->count)
            memory_limits_update(&move->catalog->limits);
        for (struct entry *entry = batch->entries; entry < batch->entries + batch->count; entry++) {
            use_up(vacancy, entry);
            place(move, entry, from->config->policy == CONFIG_POLICY_NONE);
            blob_release(entry->blob);
        }
        /* Each segment gives up its holes and its index before the next is moved. */
        while (cursor.segment != segment && store_maintain(from->store, segment, move->now))
            epoch_throttle();
    }
}

static bool is_dropped(struct move *move, const struct store *store) {
    return vacancy_of(move, store) == &move->of_dropped_store;
}

/* So that no store gives a key a CAS value that it had in another. */
static void align_cas(const struct catalog *catalog, const struct managed_store *old,
                      size_t old_count) {
    uint64_t ceiling = 0;
    for (size_t i = 0; i < old_count; i++)
        ceiling = max_u64(ceiling, store_cas_ceiling(old[i].store));
    for (size_t i = 0; i < catalog->store_count; i++)
        store_raise_cas(catalog->stores[i].store, ceiling);
}

void move_entries(struct catalog *catalog, const struct managed_store *old, size_t old_count,
                  int64_t now) {
    struct move move = {.catalog = catalog, .now = now, .batch.catalog = catalog};
    align_cas(catalog, old, old_count);
    epoch_enter();
    /* The first store's leavers have gone before anything arrives there. */
    for (size_t i = 1; i < old_count; i++) {
        struct store_cursor cursor = {0};
        move.batch.from = old[i].store;
        while (!is_dropped(&move, old[i].store) &&
               store_scan(old[i].store, &cursor, now, count_leaver, &move, REMOVED_QUIETLY))
            epoch_throttle();
    }
    for (size_t i = 0; i < old_count; i++) {
        /* Not all may fit where they go, so entries that have been read go first. */
        if (is_dropped(&move, old[i].store))
            move_from(&move, &old[i], true);
        move_from(&move, &old[i], false);
    }
    epoch_leave();
}

static bool pick_mislabelled(void *context, const struct entry *entry) {
    struct batch *batch = context;
    if (catalog_route(batch->catalog, entry->key)->id != entry->cache)
        add_to_batch(batch, entry);
    return false;
}

/* A client may have changed the key since the scan, so it is looked up again. */
static void relabel(const struct cache *cache, struct text key, int64_t now) {
    struct probe probe = store_probe(cache->store, key);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    if (transaction.slot && transaction.old.cache != cache->id) {
        struct entry entry = transaction.old;
        if (give_to(cache, &entry))
            store_put(&transaction, &entry, PUT_AMEND);
        else
            store_remove(&transaction, REMOVED_QUIETLY);
    }
    store_end(&transaction);
}

bool move_entries_relabel(struct catalog *catalog, int64_t now) {
    if (!catalog->relabelling)
        return false;
    struct batch batch;
    batch.catalog = catalog;
    batch.count = 0;
    catalog->relabelling =
        catalog_scan(catalog, &catalog->relabelled, now, pick_mislabelled, &batch);
    for (size_t i = 0; i < batch.count; i++)
        relabel(catalog_route(catalog, batch.entries[i].key), batch.entries[i].key, now);
    return catalog->relabelling;
}
