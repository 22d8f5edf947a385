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

static bool pick_leaver(void *context, const struct entry *entry) {
    struct batch *batch = context;
    if (catalog_route(batch->catalog, entry->key)->store == batch->from ||
        (batch->only_fetched && !entry->fetched))
        return false;
    if (entry->value.blob)
        blob_retain(entry->value.blob);
    if (entry->value.dictionary != VALUE_PLAIN)
        dictionary_retain(entry->value.dictionary);
    INVARIANT(batch->count < STORE_SCAN_MOST);
    batch->entries[batch->count++] = *entry;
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
    if (entry->marks & ENTRY_ABSENT || put(cache->store, entry, PUT_RESTORE, move->now))
        return;
    struct vacancy *vacancy = vacancy_of(move, cache->store);
    bool stays_pinned = was_pinned && store_policy(cache->store) == POLICY_NONE;
    bool fits_later = vacancy->bytes >= entry->size && vacancy->entries > 0;
    if ((stays_pinned || fits_later) && put(cache->store, entry, PUT_PINNED, move->now)) {
        use_up(vacancy, entry);
        return;
    }
    /* It left its old store quietly, so it is gained again before it is lost. */
    entry->uncounted = true;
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
            value_release(&entry->value);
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
