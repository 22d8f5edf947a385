/* Segments that are split and merged while the store is in use. */
#include <pthread.h>
#include <stdio.h>

#include "store_support.h"

static struct store *shared_store(void) {
    return catalog->stores[0].store;
}

static void set_memory(uint64_t mebibytes) {
    memory_limits_set_memory(&catalog->limits, mebibytes * MIB);
    pass_time(0);
}

START_TEST(segments_follow_the_limit_up_and_down_and_lose_nothing) {
    configure("[server]\nmemory = 8m\n");
    write_keys("k", 20000, 100);
    write_keys("large", 100, 20000);
    ck_assert_uint_eq(store_segment_count(shared_store()), 1);
    set_memory(4096);
    ck_assert_uint_eq(store_segment_count(shared_store()), 256);
    ck_assert_uint_eq(held("k", 20000) + held("large", 100), 20100);
    set_memory(8);
    ck_assert_uint_le(store_segment_count(shared_store()), 2);
    ck_assert_uint_eq(held("k", 20000) + held("large", 100), 20100);
    for (int cause = 0; cause < REMOVAL_CAUSES; cause++)
        ck_assert_uint_eq(removals[cause], 0);
}
END_TEST

START_TEST(a_given_number_of_segments_is_exceeded_when_they_grow_too_large) {
    configure("[server]\nsegments = 1\n");
    write_keys("k", 100000, 1);
    pass_time(0);
    ck_assert_uint_eq(store_segment_count(shared_store()), 1);
    write_keys("k", 300000, 1);
    pass_time(0);
    ck_assert_uint_eq(store_segment_count(shared_store()), 4);
    ck_assert_uint_eq(held("k", 300000), 300000);
}
END_TEST

START_TEST(a_moved_entry_still_expires_and_its_cas_still_rises) {
    enum { KEYS = 1000 };
    static uint64_t cas[KEYS];
    struct entry entry;
    configure("[server]\nmemory = 8m\n");
    for (unsigned round = 0; round < 4; round++) {
        for (unsigned i = 0; i < KEYS; i++) {
            write_entry("k", i, 10, (struct entry){.deadline = now + 5000});
            read_entry("k", i, false, &entry);
            ck_assert_uint_gt(entry.cas, cas[i]);
            cas[i] = entry.cas;
        }
        set_memory(round % 2 ? 8 : 128);
    }
    pass_time(8000);
    ck_assert_uint_eq(removals[REMOVED_EXPIRED], KEYS);
}
END_TEST

START_TEST(a_key_probed_before_a_split_or_merge_is_found_and_written_where_it_is) {
    enum { KEYS = 64 };
    char keys[KEYS][8];
    struct probe probes[KEYS];
    configure(_i ? "[server]\nmemory = 128m\n" : "[server]\nmemory = 8m\n");
    write_keys("k", KEYS, 10);
    epoch_enter();
    for (unsigned i = 0; i < KEYS; i++) {
        snprintf(keys[i], sizeof keys[i], "k%u", i);
        probes[i] = store_probe(shared_store(), text_of(keys[i]));
    }
    epoch_leave();
    set_memory(_i ? 8 : 128);
    epoch_enter();
    for (unsigned i = 0; i < KEYS; i++) {
        struct entry entry;
        ck_assert_int_eq(store_read(&probes[i], now, false, &entry), LOOKUP_FOUND);
        struct transaction transaction;
        store_begin(&transaction, &probes[i], now);
        store_remove(&transaction, REMOVED_EXPLICIT);
        store_end(&transaction);
    }
    epoch_leave();
    ck_assert_uint_eq(usage().items, 0);
}
END_TEST

/* A hint says where prefetching found an item, and must not outlive any change to it. */
START_TEST(a_hint_is_not_followed_once_the_key_has_changed) {
    configure("[server]\nmemory = 8m\n");
    write_keys("k", 1, 10);
    epoch_enter();
    struct probe probe = store_probe(shared_store(), text_of("k0"));
    store_find_hint(&probe);
    ck_assert(probe.hint.item);
    struct transaction transaction;
    struct entry entry = {.value = value_plain(text_of("new"), NULL), .deadline = CLOCK_NEVER};
    store_begin(&transaction, &probe, now);
    if (_i == 0)
        ck_assert(store_put(&transaction, &entry, PUT_WRITE));
    if (_i == 1)
        store_remove(&transaction, REMOVED_EXPLICIT);
    store_end(&transaction);
    if (_i == 2)
        store_flush(shared_store(), now);
    ck_assert_int_eq(store_read(&probe, now, true, &entry), _i ? LOOKUP_MISSING : LOOKUP_FOUND);
    ck_assert(_i || text_is(value_bytes(&entry.value), "new"));
    epoch_leave();
}
END_TEST

static bool remove_entry(UNUSED void *context, UNUSED const struct entry *entry) {
    return true;
}

START_TEST(a_scan_misses_nothing_when_segments_merge_under_it) {
    configure("[server]\nmemory = 128m\n");
    write_keys("k", 20000, 10);
    struct store_cursor cursor = {0};
    epoch_enter();
    while (cursor.segment < 4)
        store_scan(shared_store(), &cursor, now, remove_entry, NULL, REMOVED_EXPLICIT);
    epoch_leave();
    set_memory(8);
    epoch_enter();
    while (store_scan(shared_store(), &cursor, now, remove_entry, NULL, REMOVED_EXPLICIT)) {
    }
    epoch_leave();
    ck_assert_uint_eq(usage().items, 0);
}
END_TEST

enum { RACED_KEYS = 2000 };
static _Atomic bool reading;
static _Atomic unsigned rounds_read, misses;

static void *read_all(UNUSED void *argument) {
    for (; reading; rounds_read++)
        misses += RACED_KEYS - held("k", RACED_KEYS);
    return NULL;
}

static void split_or_merge(uint64_t mebibytes) {
    store_plan_for(shared_store(), mebibytes * MIB);
    for (bool more = true; more; epoch_throttle()) {
        epoch_enter();
        more = store_adjust_segments(shared_store(), now);
        epoch_leave();
    }
}

START_TEST(a_reader_never_misses_a_key_that_is_changing_segment) {
    configure("[server]\nmemory = 8m\n");
    write_keys("k", RACED_KEYS, 10);
    reading = true;
    pthread_t reader;
    ck_assert_int_eq(pthread_create(&reader, NULL, read_all, NULL), 0);
    for (unsigned changes = 0; changes < 20 || rounds_read < 20; changes++)
        split_or_merge(changes % 2 ? 8 : 128);
    reading = false;
    pthread_join(reader, NULL);
    ck_assert_uint_eq(misses, 0);
}
END_TEST

enum { IDLE_KEYS = 20000 };

static void *use_each_once(UNUSED void *argument) {
    for (unsigned number = 0; number < IDLE_KEYS; number++)
        misses += !read_key("k", number);
    reading = false;
    return NULL;
}

START_TEST(a_read_of_a_key_that_is_changing_segment_still_puts_off_its_expiry) {
    configure("[server]\nmemory = 8m\n[cache default]\nexpire_after_access = 60s\n");
    write_keys("k", IDLE_KEYS, 10);
    for (unsigned round = 0; round < 10; round++) {
        now += 40000;
        reading = true;
        pthread_t reader;
        ck_assert_int_eq(pthread_create(&reader, NULL, use_each_once, NULL), 0);
        while (reading) {
            split_or_merge(32);
            split_or_merge(4);
        }
        pthread_join(reader, NULL);
    }
    ck_assert_uint_eq(misses, 0);
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_test(tests, segments_follow_the_limit_up_and_down_and_lose_nothing);
    tcase_add_test(tests, a_given_number_of_segments_is_exceeded_when_they_grow_too_large);
    tcase_add_test(tests, a_moved_entry_still_expires_and_its_cas_still_rises);
    tcase_add_loop_test(
        tests, a_key_probed_before_a_split_or_merge_is_found_and_written_where_it_is, 0, 2);
    tcase_add_loop_test(tests, a_hint_is_not_followed_once_the_key_has_changed, 0, 3);
    tcase_add_test(tests, a_scan_misses_nothing_when_segments_merge_under_it);
    tcase_add_test(tests, a_reader_never_misses_a_key_that_is_changing_segment);
    tcase_add_test(tests, a_read_of_a_key_that_is_changing_segment_still_puts_off_its_expiry);
}
