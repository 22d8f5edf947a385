#include "catalog/memory_limits.h"
#include "memory/reserve.h"
#include "store_support.h"

START_TEST(a_key_belongs_to_the_cache_with_the_longest_matching_prefix) {
    static const char *const cases[][2] = {{"", "default"},  {"a", "a"},         {"ab", "ab"},
                                           {"abc", "ab"},    {"abcd1", "abcd"},  {"abd", "ab"},
                                           {"ac", "a"},      {"b", "default"},   {"b:1", "b"},
                                           {"A", "default"}, {"\xff", "default"}};
    configure("[cache abcd]\nprefix = abcd\n[cache b]\nprefix = b:\n[cache a]\nprefix = a\n[cache "
              "ab]\nprefix = ab\n");
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        ck_assert_str_eq(catalog_route(catalog, text_of(cases[i][0]))->name, cases[i][1]);
}
END_TEST

START_TEST(a_cache_with_its_own_memory_is_not_evicted_by_another) {
    configure("[server]\nmemory = 16m\n[cache own]\nprefix = own\nmemory = 4m\n");
    write_keys("own", 3000, 1000);
    write_keys("other", 40000, 1000);
    ck_assert_uint_eq(held("own", 3000), 3000);
    ck_assert_uint_le(usage().charged, 16 * MIB);
}
END_TEST

START_TEST(the_shared_store_uses_what_a_borrower_does_not) {
    configure("[server]\nmemory = 16m\n[cache recent]\nprefix = recent\npolicy = lru\n");
    write_keys("other", 30000, 1000);
    ck_assert_uint_ge(held("other", 30000), 14000);
    write_keys("recent", 30000, 1000);
    ck_assert_uint_ge(held("recent", 30000), 7000);
    ck_assert_uint_ge(held("other", 30000), 7000);
    ck_assert_uint_le(usage().charged, 16 * MIB);
}
END_TEST

START_TEST(the_store_shrinks_by_what_buffers_take) {
    configure("[server]\nmemory = 16m\n");
    write_keys("k", 20000, 1000);
    reserve_charge(5 * MIB);
    write_key("k", 0, 1);
    ck_assert_uint_le(usage().charged, 12 * MIB);
    reserve_release(5 * MIB);
}
END_TEST

START_TEST(the_memory_limit_can_be_lowered_and_raised) {
    configure("[server]\nmemory = 32m\n");
    write_keys("k", 25000, 1000);
    ck_assert_ptr_null(memory_limits_objection(catalog->config, 8 * MIB));
    memory_limits_set_memory(&catalog->limits, 8 * MIB);
    pass_time(0);
    ck_assert_uint_le(usage().charged, 8 * MIB);
    ck_assert_uint_ge(usage().items, 6000);
    memory_limits_set_memory(&catalog->limits, 64 * MIB);
    write_keys("k", 50000, 1000);
    ck_assert_uint_eq(held("k", 50000), 50000);
}
END_TEST

START_TEST(entries_follow_their_prefix_through_reloads) {
    static const char *const steps[] = {
        "[cache a]\nprefix = a\n",
        "[cache a]\nprefix = a\nmemory = 16m\n",
        "[cache a]\nprefix = b\nmemory = 16m\n",
        "[cache c]\nprefix = a1\npolicy = lru\n",
        "",
    };
    configure("");
    write_keys("a", 5000, 100);
    write_keys("b", 100, 20000);
    struct entry before;
    struct entry after;
    read_entry("a", 1, false, &before);
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        configure(steps[i]);
        ck_assert_uint_eq(held("a", 5000) + held("b", 100), 5100);
        ck_assert_uint_eq(usage().items, 5100);
    }
    read_entry("a", 1, false, &after);
    ck_assert_uint_eq(after.cas, before.cas);
    for (int cause = 0; cause < REMOVAL_CAUSES; cause++)
        ck_assert_uint_eq(removals[cause], 0);
}
END_TEST

START_TEST(a_key_deleted_in_its_new_store_does_not_come_back_from_the_old) {
    configure("");
    write_keys("a", 10, 100);
    configure("[cache a]\nprefix = a\nmemory = 8m\n");
    delete_key("a", 3);
    configure("");
    ck_assert(!read_key("a", 3));
    ck_assert_uint_eq(held("a", 10), 9);
}
END_TEST

START_TEST(a_reload_can_lower_max_items_and_change_the_policy) {
    configure("");
    write_keys("k", 5000, 10);
    configure("[server]\nmax_items = 100\npolicy = lru\n");
    ck_assert_uint_eq(usage().items, 100);
    write_keys("new", 100, 10);
    ck_assert_uint_eq(usage().items, 100);
}
END_TEST

START_TEST(a_cache_with_its_own_memory_gives_way_to_the_reserve_only_after_the_shared_store) {
    configure("[server]\nmemory = 32m\n[cache own]\nprefix = own\nmemory = 24m\n");
    write_keys("own", 30000, 1000);
    write_keys("other", 10000, 1000);
    unsigned own = held("own", 30000);
    reserve_charge_standing(4 * MIB);
    write_key("other", 0, 1);
    ck_assert_uint_eq(held("own", 30000), own);
    reserve_charge_standing(12 * MIB);
    write_key("other", 0, 1);
    ck_assert_uint_le(usage().charged, 17 * MIB);
    ck_assert_uint_ge(held("own", 30000), 12000);
    ck_assert_uint_ge(held("other", 10000), 1000);
    reserve_release_standing(16 * MIB);
}
END_TEST

START_TEST(what_is_pinned_above_its_limit_is_taken_from_the_other_stores) {
    configure("[server]\nmemory = 32m\n[cache pin]\nprefix = pin\nmemory = 24m\npolicy = none\n");
    write_keys("pin", 15000, 1000);
    configure("[server]\nmemory = 32m\n[cache pin]\nprefix = pin\nmemory = 2m\npolicy = none\n");
    write_keys("other", 40000, 1000);
    ck_assert_uint_eq(held("pin", 15000), 15000);
    ck_assert_uint_le(usage().charged, 32 * MIB);
}
END_TEST

START_TEST(a_limit_falls_a_step_at_a_time) {
    configure("");
    write_keys("k", 300000, 100);
    configure(_i ? "[server]\nmemory = 8m\n" : "[server]\nmax_items = 1000\n");
    ck_assert_uint_ge(usage().items, 250000);
    write_key("new", 0, 100);
    ck_assert_uint_ge(usage().items, 250000);
    pass_time(0);
    ck_assert_uint_le(usage().items, _i ? 65000 : 1000);
    ck_assert_uint_ge(usage().items, _i ? 45000 : 1000);
}
END_TEST

START_TEST(a_flush_that_cannot_evict_frees_in_steps_yet_refuses_no_write) {
    configure("[server]\nmemory = 32m\npolicy = none\n");
    unsigned count = 0;
    while (write_key("k", count, 10))
        count++;
    epoch_enter();
    catalog_flush(catalog, now);
    epoch_leave();
    ck_assert_uint_le(removals[REMOVED_EXPLICIT], 10000);
    ck_assert(write_key("large", 0, 12 * MIB));
    write_keys("new", count / 2, 10);
    ck_assert_uint_eq(held("new", count / 2), count / 2);
    ck_assert_uint_le(usage().charged, 32 * MIB + 128 * KIB);
}
END_TEST

START_TEST(two_full_stores_exchange_their_entries_and_lose_none) {
    configure("[cache x]\nprefix = a\nmemory = 8m\n[cache y]\nprefix = b\nmemory = 8m\n");
    write_keys("a", 7000, 1000);
    write_keys("b", 7000, 1000);
    configure("[cache x]\nprefix = b\nmemory = 8m\n[cache y]\nprefix = a\nmemory = 8m\n");
    pass_time(0);
    ck_assert_uint_eq(held("a", 7000) + held("b", 7000), 14000);
}
END_TEST

START_TEST(entries_that_a_reload_cannot_keep_are_counted_unless_they_are_pinned) {
    bool pinned = _i;
    configure(pinned ? "[server]\npolicy = none\n" : "");
    write_keys("a", 10000, 1000);
    configure(pinned ? "[server]\npolicy = none\n[cache a]\nprefix = a\nmemory = 2m\n"
                     : "[cache a]\nprefix = a\nmemory = 2m\n");
    pass_time(0);
    ck_assert_uint_eq(held("a", 10000) + removals[REMOVED_SIZE], 10000);
    ck_assert_uint_eq(catalog_total(catalog, COUNT_REMOVED_SIZE), removals[REMOVED_SIZE]);
    ck_assert(pinned ? removals[REMOVED_SIZE] == 0 : removals[REMOVED_SIZE] > 7000);
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_test(
        tests, a_cache_with_its_own_memory_gives_way_to_the_reserve_only_after_the_shared_store);
    tcase_add_test(tests, what_is_pinned_above_its_limit_is_taken_from_the_other_stores);
    tcase_add_loop_test(tests, a_limit_falls_a_step_at_a_time, 0, 2);
    tcase_add_test(tests, a_flush_that_cannot_evict_frees_in_steps_yet_refuses_no_write);
    tcase_add_test(tests, two_full_stores_exchange_their_entries_and_lose_none);
    tcase_add_loop_test(tests, entries_that_a_reload_cannot_keep_are_counted_unless_they_are_pinned,
                        0, 2);
    tcase_add_test(tests, a_key_belongs_to_the_cache_with_the_longest_matching_prefix);
    tcase_add_test(tests, a_cache_with_its_own_memory_is_not_evicted_by_another);
    tcase_add_test(tests, the_shared_store_uses_what_a_borrower_does_not);
    tcase_add_test(tests, the_store_shrinks_by_what_buffers_take);
    tcase_add_test(tests, the_memory_limit_can_be_lowered_and_raised);
    tcase_add_test(tests, entries_follow_their_prefix_through_reloads);
    tcase_add_test(tests, a_key_deleted_in_its_new_store_does_not_come_back_from_the_old);
    tcase_add_test(tests, a_reload_can_lower_max_items_and_change_the_policy);
}
