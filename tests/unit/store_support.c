#include "store_support.h"

#include "catalog/memory_limits.h"
#include "catalog/reconfigure.h"
#include "catalog/upkeep.h"
#include "memory/allocator.h"
#include "memory/reserve.h"
#include "validator.h"

struct catalog *catalog;
int64_t now;
uint64_t removals[REMOVAL_CAUSES];

static void count_removal(UNUSED void *context, UNUSED const struct entry *entry,
                          enum entry_change change) {
    if (change < REMOVED_QUIETLY)
        removals[change]++;
}

void configure(const char *text) {
    struct error error;
    struct config *config = config_parse(text_of(text), (char *const[]){NULL}, &error);
    ck_assert_msg(config != NULL, "%s", error.text);
    if (catalog) {
        ck_assert_msg(catalog_configure(catalog, config, now, &error), "%s", error.text);
    } else {
        catalog = catalog_create(config, now, &error);
        ck_assert_msg(catalog != NULL, "%s", error.text);
        /* The policy samples keys by their hashes, and a test must count the same each time. */
        hash_secret_from_seed(&catalog->secret, 1);
    }
    catalog->listener.changed = count_removal;
    allocator_set_ceiling(64 * GIB); /* the test's own buffers are no reason to evict */
    config_release(config);
}

void discard_catalog(void) {
    pass_time(0);
    epoch_enter();
    for (size_t i = 0; i < catalog->store_count; i++) {
        const char *broken = validate_store(catalog->stores[i].store);
        ck_assert_msg(!broken, "%s", broken);
    }
    epoch_leave();
    ck_assert_uint_eq(catalog_total(catalog, COUNT_CURR_ITEMS), usage().items);
    ck_assert_uint_eq(catalog_total(catalog, COUNT_BYTES), usage().bytes);
    catalog_destroy(catalog);
    catalog = NULL;
    ck_assert_uint_eq(reserve_used(), 0);
}

static void start_clock(void) {
    now = 1000000;
    memset(removals, 0, sizeof removals);
}

void add_catalog_fixture(TCase *tests) {
    tcase_add_checked_fixture(tests, start_clock, discard_catalog);
}

/* Enters an epoch. */
static struct probe find(char key[KEY_MAX], const char *prefix, unsigned number,
                         struct cache **cache) {
    struct text text = {key, (size_t)(text_put_u64(text_put(key, text_of(prefix)), number) - key)};
    epoch_enter();
    *cache = catalog_route(catalog, text);
    return store_probe((*cache)->store, text);
}

static void leave(void) {
    memory_limits_settle(&catalog->limits, now);
    epoch_leave();
    epoch_throttle();
}

static char filler(unsigned number) {
    return (char)('a' + number % 26);
}

bool write_entry(const char *prefix, unsigned number, size_t length, struct entry entry) {
    char key[KEY_MAX];
    struct cache *cache;
    struct probe probe = find(key, prefix, number, &cache);
    struct blob *blob = blob_create(length, NULL);
    INVARIANT(blob);
    memset(blob->data, filler(number), length);
    entry.value = value_of_blob(blob);
    cache_set_lifetimes(cache, &entry, now);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    bool stored = store_put(&transaction, &entry, PUT_WRITE);
    store_end(&transaction);
    blob_release(blob);
    leave();
    return stored;
}

bool write_key(const char *prefix, unsigned number, size_t length) {
    return write_entry(prefix, number, length, (struct entry){.deadline = CLOCK_NEVER});
}

void write_keys(const char *prefix, unsigned count, size_t length) {
    unsigned stored = 0;
    for (unsigned number = 0; number < count; number++)
        stored += write_key(prefix, number, length);
    ck_assert_uint_eq(stored, count);
}

void delete_key(const char *prefix, unsigned number) {
    char key[KEY_MAX];
    struct cache *cache;
    struct probe probe = find(key, prefix, number, &cache);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    store_remove(&transaction, REMOVED_EXPLICIT);
    store_end(&transaction);
    leave();
}

bool read_entry(const char *prefix, unsigned number, bool use, struct entry *entry) {
    char key[KEY_MAX];
    struct cache *cache;
    struct probe probe = find(key, prefix, number, &cache);
    bool found = store_read(&probe, now, use, entry) == LOOKUP_FOUND;
    if (found && entry->value.length) {
        const char *value = value_bytes(&entry->value).data;
        if (value[0] != filler(number) || memcmp(value, value + 1, entry->value.length - 1) != 0)
            ck_abort_msg("%s%u has a wrong value", prefix, number);
    }
    if (!found && use)
        store_note_miss(&probe);
    leave();
    return found;
}

bool read_key(const char *prefix, unsigned number) {
    struct entry entry;
    return read_entry(prefix, number, true, &entry);
}

bool demand_key(const char *prefix, unsigned number, size_t length) {
    bool hit = read_key(prefix, number);
    if (!hit)
        INVARIANT(write_key(prefix, number, length));
    return hit;
}

unsigned held(const char *prefix, unsigned count) {
    unsigned found = 0;
    struct entry entry;
    for (unsigned number = 0; number < count; number++)
        found += read_entry(prefix, number, false, &entry);
    return found;
}

void pass_time(int64_t milliseconds) {
    now += milliseconds;
    /* The first round may have begun before the clock moved. */
    for (int round = 0; round < 2; round++)
        while (catalog_upkeep(catalog, now)) {
        }
}

struct store_usage usage(void) {
    return catalog_usage(catalog, now);
}
