/* Promise 8: a write is not evicted until min_age has passed, or a fifth of its store's limit has
 * been written after it. Each test fills the store with keys that the policy would rather keep. */
#include <stdio.h>

#include "store_support.h"

static const char *const policies[] = {"tinylfu", "lru"};

static void configure_with(int policy, const char *settings) {
    char text[256];
    snprintf(text, sizeof text, "[server]\npolicy = %s\n%s", policies[policy], settings);
    configure(text);
}

static void read_keys(const char *prefix, unsigned count) {
    for (unsigned number = 0; number < count; number++)
        read_key(prefix, number);
}

static void fill_with_popular_keys(unsigned count, size_t length) {
    for (unsigned number = 0; number < count; number++)
        demand_key("popular", number, length);
    for (unsigned pass = 0; pass < 3; pass++)
        read_keys("popular", count);
    ck_assert_uint_gt(removals[REMOVED_SIZE], 0);
}

/* What the store counts as written for a value of this length, or a little more. */
static size_t size_of(size_t length) {
    return length + length / 16 + 40;
}

START_TEST(the_last_fifth_that_was_written_is_held_for_any_mix_of_sizes) {
    static const size_t mixes[][4] = {
        {20, 20, 20, 20}, {900, 900, 900, 900}, {10, 3000, 50, 300000}, {4096, 100, 1000000, 100}};
    const size_t *lengths = mixes[_i / 2];
    configure_with(_i % 2, "memory = 16m\nsegments = 16\n");
    fill_with_popular_keys(17000, 1000);
    for (unsigned round = 0; round < 4; round++) {
        char prefix[] = {(char)('a' + round), 0};
        unsigned count = 0;
        for (size_t after = 0; after < 16 * MIB / 5; after += size_of(lengths[++count % 4]))
            INVARIANT(write_key(prefix, count, lengths[count % 4]));
        read_keys("popular", 17000);
        ck_assert_uint_eq(held(prefix, count), count);
    }
}
END_TEST

START_TEST(under_max_items_the_last_fifth_of_the_entries_is_held) {
    configure_with(_i % 2, _i / 2 ? "max_items = 10000\nsegments = 16\n" : "max_items = 100\n");
    unsigned limit = _i / 2 ? 10000 : 100;
    fill_with_popular_keys(limit + limit / 10, 10);
    struct entry entry;
    for (unsigned number = 0; number < 2 * limit; number++) {
        demand_key("new", number, 10);
        read_keys("popular", number % (limit / 10) ? 0 : limit);
        if (number >= limit / 5)
            ck_assert(read_entry("new", number - limit / 5 + 1, false, &entry));
    }
}
END_TEST

START_TEST(a_write_is_held_for_min_age_and_then_competes) {
    static const char *const settings[] = {"max_items = 1000\n", "max_items = 1000\nmin_age = 0\n"};
    configure_with(0, settings[_i == 2]);
    for (unsigned i = 0; i < 4 * 1000; i++)
        demand_key("popular", i % 1000, 10);
    for (unsigned number = 0; number < 1000; number++) {
        demand_key("scan", number, 10);
        pass_time(1000);
    }
    pass_time(70000);
    for (unsigned number = 0; number < 90; number++)
        demand_key("first", number, 10);
    pass_time(_i == 1 ? 65000 : 59999);
    for (unsigned number = 0; number < 90; number++)
        demand_key("second", number, 10);
    if (_i == 0)
        ck_assert_uint_eq(held("first", 90), 90);
    else
        ck_assert_uint_le(held("first", 90),
                          60); /* the rest took the room that the window gave up */
}
END_TEST

/* The keys to be overwritten are old and small, and lie anywhere in the queues. */
START_TEST(an_overwrite_is_young_again_also_with_a_cas_value_of_its_own) {
    configure_with(_i % 2, "memory = 8m\nsegments = 8\n");
    write_keys("k", 200, 10);
    fill_with_popular_keys(7000, 1000);
    for (unsigned number = 0; number < 200; number++) {
        struct entry entry = {.deadline = CLOCK_NEVER, .cas = _i / 2 ? 1 + number : 0};
        ck_assert(write_entry("k", number, 10, entry));
    }
    for (unsigned number = 0; number < 5; number++) {
        read_keys("popular", 7000);
        ck_assert(write_key("large", number, 300000));
    }
    ck_assert_uint_eq(held("k", 200), 200);
    ck_assert_uint_eq(held("large", 5), 5);
}
END_TEST

START_TEST(a_segment_with_only_young_items_has_others_evict) {
    configure_with(_i, "memory = 16m\nsegments = 32\nmax_item_size = 2m\n");
    fill_with_popular_keys(12000, 1000);
    write_keys("small", 500, 100);
    write_keys("large", 3, 1000000); /* each is twice a segment's share */
    write_keys("later", 500, 100);
    ck_assert_uint_eq(held("small", 500) + held("large", 3) + held("later", 500), 1003);
    ck_assert_uint_le(usage().charged, 16 * MIB);
}
END_TEST

START_TEST(a_write_stays_young_through_splits_and_merges) {
    configure_with(_i, "memory = 16m\nsegments = 4\n");
    fill_with_popular_keys(17000, 1000);
    write_keys("before", 1000, 1000);
    configure_with(_i, "memory = 16m\nsegments = 16\n");
    pass_time(0);
    ck_assert_uint_eq(store_segment_count(catalog->stores[0].store), 16);
    write_keys("between", 1000, 1000);
    configure_with(_i, "memory = 16m\nsegments = 1\n");
    pass_time(0);
    ck_assert_uint_lt(store_segment_count(catalog->stores[0].store), 4);
    read_keys("popular", 17000);
    write_keys("after", 1000, 1000);
    ck_assert_uint_eq(held("before", 1000) + held("between", 1000), 2000);
}
END_TEST

static void dip_to(int64_t limit) {
    struct store *store = catalog->stores[0].store;
    epoch_enter();
    store_set_limit(store, limit);
    store_settle(store, now, REMOVED_SIZE);
    epoch_leave();
    ck_assert_int_le((int64_t)usage().charged, limit);
}

START_TEST(a_dip_of_the_limit_takes_young_writes_last_and_the_oldest_of_them_first) {
    configure_with(_i, "memory = 16m\nsegments = 8\n");
    fill_with_popular_keys(17000, 1000);
    write_keys("older", 2000, 1000);
    write_keys("newer", 1000, 1000);
    read_keys("popular", 17000);
    dip_to(5800 * KIB);
    ck_assert_uint_eq(held("older", 2000) + held("newer", 1000), 3000);
    dip_to(4200 * KIB);
    ck_assert_uint_eq(held("popular", 17000), 0);
    ck_assert_uint_lt(held("older", 2000), 2000);
    ck_assert_uint_eq(held("newer", 1000), 1000);
}
END_TEST

START_TEST(a_write_stays_young_when_a_reload_moves_it_to_another_store) {
    configure("[server]\nmemory = 32m\n");
    for (unsigned i = 0; i < 4 * 900; i++)
        demand_key("a-popular", i % 900, 10);
    pass_time(70000);
    for (unsigned number = 0; number < 90; number++)
        demand_key("a-young", number, 10);
    configure("[server]\nmemory = 32m\n[cache a]\nprefix = a\nmax_items = 1000\n");
    read_keys("a-popular", 900);
    for (unsigned i = 0; i < 4 * 100; i++)
        demand_key("a-later", i % 100, 10);
    ck_assert_uint_gt(removals[REMOVED_SIZE], 0);
    ck_assert_uint_eq(held("a-young", 90), 90);
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_loop_test(tests, the_last_fifth_that_was_written_is_held_for_any_mix_of_sizes, 0, 8);
    tcase_add_loop_test(tests, under_max_items_the_last_fifth_of_the_entries_is_held, 0, 4);
    tcase_add_loop_test(tests, a_write_is_held_for_min_age_and_then_competes, 0, 3);
    tcase_add_loop_test(tests, an_overwrite_is_young_again_also_with_a_cas_value_of_its_own, 0, 4);
    tcase_add_loop_test(tests, a_segment_with_only_young_items_has_others_evict, 0, 2);
    tcase_add_loop_test(tests, a_write_stays_young_through_splits_and_merges, 0, 2);
    tcase_add_loop_test(
        tests, a_dip_of_the_limit_takes_young_writes_last_and_the_oldest_of_them_first, 0, 2);
    tcase_add_test(tests, a_write_stays_young_when_a_reload_moves_it_to_another_store);
}
