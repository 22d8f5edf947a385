#include "catalog/flash_stubs.h"

#include "store/cold_values.h"

/* Milliseconds by which an access time may have been rounded down. */
enum { ACCESS_MARGIN = 32 };

/* One key, locked. */
struct locked {
    struct cache *cache;
    struct probe probe;
    struct transaction transaction;
};

/* Returns the entry, even if it has expired, or NULL. */
static const struct entry *lock_key(struct locked *locked, struct catalog *catalog, struct text key,
                                    int64_t now) {
    *locked = (struct locked){.cache = catalog_route(catalog, key)};
    locked->probe = store_probe(locked->cache->store, key);
    store_begin(&locked->transaction, &locked->probe, now);
    return locked->transaction.slot ? &locked->transaction.old : NULL;
}

static bool lies_at(const struct entry *entry, uint64_t location) {
    return entry && entry->value.on_flash && entry->value.location == location;
}

/* If the cache follows a source that has fallen silent, the store has given `old` an earlier
 * cutoff. The copy keeps that cutoff even if the source returns, which can only cost a miss. */
static bool replace_value(struct locked *locked, struct value value) {
    struct entry entry = locked->transaction.old;
    entry.value = value;
    return store_put(&locked->transaction, &entry, PUT_AMEND);
}

/* An equal CAS value would not show that the value is the same, as a client can choose it. */
static bool has_value(const struct catalog *catalog, const struct locked *locked,
                      const struct flash_record *record) {
    const struct value *value = &locked->transaction.old.value;
    return locked->transaction.slot && !value->on_flash &&
           flash_tier_takes(catalog->flash, locked->cache->config, value) &&
           store_policy(locked->cache->store) != POLICY_NONE &&
           text_equal(value->stored, record->value);
}

static void on_written(void *context, const struct flash_record *record, uint64_t from) {
    struct catalog *catalog = context;
    struct locked locked;
    const struct entry *old = lock_key(&locked, catalog, record->key, catalog->flash->now);
    if (old && (from ? lies_at(old, from) : has_value(catalog, &locked, record)))
        replace_value(&locked, (struct value){.stored.length = record->value.length,
                                              .location = record->location,
                                              .length = old->value.length,
                                              .dictionary = old->value.dictionary,
                                              .on_flash = true});
    store_end(&locked.transaction);
}

static enum flash_interest on_interest(void *context, struct text key, uint64_t location,
                                       int64_t since) {
    struct catalog *catalog = context;
    struct locked locked;
    const struct entry *old = lock_key(&locked, catalog, key, catalog->flash->now);
    enum flash_interest interest = FLASH_UNWANTED;
    if (lies_at(old, location)) {
        bool read = old->fetched && old->accessed + ACCESS_MARGIN >= since;
        interest = read || cold_values_is_young(&locked.transaction) ? FLASH_READ : FLASH_UNREAD;
    }
    store_end(&locked.transaction);
    return interest;
}

static void evict(struct catalog *catalog, struct text key, uint64_t location, int64_t now) {
    struct locked locked;
    if (lies_at(lock_key(&locked, catalog, key, now), location))
        store_remove(&locked.transaction, REMOVED_SIZE);
    store_end(&locked.transaction);
}

static void on_evict(void *context, struct text key, uint64_t location) {
    struct catalog *catalog = context;
    evict(catalog, key, location, catalog->flash->now);
}

static void on_sweep(void *context) {
    const struct catalog *catalog = context;
    catalog->flash->sweep_wanted = true;
}

struct flash_owner flash_stubs_owner(struct catalog *catalog) {
    return (struct flash_owner){on_written, on_interest, on_evict, on_sweep, catalog};
}

static bool is_to_be_swept(void *context, const struct entry *entry) {
    const struct catalog *catalog = context;
    const struct value *value = &entry->value;
    return value->on_flash && (!flash_has(catalog->flash->files, value->location, entry->key.length,
                                          value->stored.length) ||
                               !catalog_route(catalog, entry->key)->config->flash);
}

bool flash_stubs_sweep(struct catalog *catalog, int64_t now) {
    struct flash_tier *tier = catalog->flash;
    if (!tier->sweeping && !tier->sweep_wanted)
        return false;
    if (!tier->sweeping || tier->sweep_generation != catalog->generation) {
        tier->sweep_wanted = false;
        tier->sweep_generation = catalog->generation;
        tier->sweep_store = 0;
        tier->sweep_cursor = (struct store_cursor){0};
    }
    if (!store_scan(catalog->stores[tier->sweep_store].store, &tier->sweep_cursor, now,
                    is_to_be_swept, catalog, REMOVED_SIZE)) {
        tier->sweep_store++;
        tier->sweep_cursor = (struct store_cursor){0};
    }
    tier->sweeping = tier->sweep_store < catalog->store_count;
    if (!tier->sweeping)
        flash_look_again(tier->files);
    return true;
}

void flash_stubs_drop(struct catalog *catalog, struct text key, const struct value *stub,
                      int64_t now) {
    evict(catalog, key, stub->location, now);
}

/* A value is *read often* if it is read three times in quick succession. That means that between
 * two of its reads, less than half of `memory` was read from flash in all. It would then probably
 * stay in memory until its next read, and a job that reads everything brings nothing back.
 *
 * A slot of `recent_reads` has a location's fingerprint (22 bits), its count (2), and how many KiB
 * had been read from flash at the time (40). A race between two threads loses a hint at worst. */
bool flash_stubs_note_read(struct catalog *catalog, const struct value *stub) {
    enum { CLOCK_BITS = 40, COUNT_BITS = 2, OFTEN = 3 };
    const uint64_t clock_mask = ((uint64_t)1 << CLOCK_BITS) - 1;
    struct flash_tier *tier = catalog->flash;
    uint64_t hash = hash_remix(stub->location);
    uint64_t fingerprint = hash >> (CLOCK_BITS + COUNT_BITS);
    uint64_t clock = (tier->bytes_read += stub->stored.length) / KIB & clock_mask;
    _Atomic uint64_t *slot = &tier->recent_reads[hash % tier->recent_read_slots];
    uint64_t last = LOAD_RELAXED(slot);
    uint64_t read_since = ((clock - last) & clock_mask) * KIB;
    uint64_t count = 1;
    if (last >> (CLOCK_BITS + COUNT_BITS) == fingerprint && read_since < catalog->limits.memory / 2)
        count = min_u64((last >> CLOCK_BITS & OFTEN) + 1, OFTEN);
    STORE_RELAXED(slot, (fingerprint << COUNT_BITS | count) << CLOCK_BITS | clock);
    return count == OFTEN;
}

void flash_stubs_bring_back(struct catalog *catalog, struct text key, const struct value *stub,
                            struct blob *bytes, int64_t now) {
    struct locked locked;
    if (lies_at(lock_key(&locked, catalog, key, now), stub->location) &&
        replace_value(&locked, flash_stubs_value(&locked.transaction.old.value, bytes)))
        cache_count(locked.cache, COUNT_FLASH_RETURNS);
    store_end(&locked.transaction);
}
