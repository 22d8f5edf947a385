#include "store_support.h"

static const int64_t lifetimes[] = {1,       999,      16000,           17000,           1100000,
                                    3600000, 86400000, 30LL * 86400000, 400LL * 86400000};

static void write_for(unsigned number, int64_t lifetime) {
    ck_assert(write_entry("k", number, 50, (struct entry){.deadline = now + lifetime}));
}

START_TEST(an_entry_is_served_up_to_its_deadline_and_not_at_it) {
    configure("");
    write_for(0, lifetimes[_i]);
    pass_time(lifetimes[_i] - 1);
    ck_assert(read_key("k", 0));
    now++;
    ck_assert(!read_key("k", 0));
}
END_TEST

START_TEST(an_unread_entry_is_reclaimed_within_two_seconds_or_a_sixteenth_of_its_life) {
    configure("");
    int64_t lifetime = lifetimes[_i];
    int64_t allowed = max_i64(2000, lifetime / 16);
    write_keys("lasting", 100, 50);
    write_for(0, lifetime);
    for (int64_t passed = 0, step; passed < lifetime + allowed; passed += step) {
        if (passed < lifetime)
            ck_assert_uint_eq(removals[REMOVED_EXPIRED], 0);
        pass_time(step = min_i64(allowed / 7, lifetime + allowed - passed));
    }
    ck_assert_uint_eq(removals[REMOVED_EXPIRED], 1);
    ck_assert_uint_eq(usage().items, 100);
}
END_TEST

START_TEST(short_lived_entries_among_lasting_ones_give_their_memory_back) {
    configure("");
    for (unsigned number = 0; number < 100000; number++)
        INVARIANT(write_entry("k", number, 200,
                              (struct entry){.deadline = now + (number % 10 ? 5000 : 3600000)}));
    uint64_t before = usage().charged;
    pass_time(7000);
    ck_assert_uint_eq(usage().items, 10000);
    ck_assert_uint_le(usage().charged, before / 4);
}
END_TEST

START_TEST(expire_after_write_caps_a_longer_lifetime_and_yields_to_a_shorter) {
    configure("[cache default]\nexpire_after_write = 10s\n");
    write_for(0, 3600000);
    write_for(1, 4000);
    pass_time(4000);
    ck_assert(read_key("k", 0) && !read_key("k", 1));
    pass_time(6000);
    ck_assert(!read_key("k", 0));
}
END_TEST

START_TEST(each_read_renews_expire_after_access) {
    configure("[cache default]\nexpire_after_access = 10s\n");
    write_keys("k", 2, 50);
    for (int i = 0; i < 10; i++) {
        pass_time(9900);
        ck_assert(read_key("k", 0));
    }
    ck_assert_uint_eq(usage().items, 1);
    pass_time(10000);
    ck_assert(!read_key("k", 0));
    pass_time(2000);
    ck_assert_uint_eq(removals[REMOVED_EXPIRED], 2);
}
END_TEST

START_TEST(a_lifetime_too_long_to_hold_becomes_the_longest_that_fits) {
    configure("");
    ck_assert(write_entry("k", 0, 1, (struct entry){.deadline = clock_after(now, INT64_MAX)}));
    pass_time(30LL * 365 * 86400000);
    ck_assert(read_key("k", 0));
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_loop_test(tests, an_entry_is_served_up_to_its_deadline_and_not_at_it, 0,
                        COUNT_OF(lifetimes));
    tcase_add_loop_test(tests,
                        an_unread_entry_is_reclaimed_within_two_seconds_or_a_sixteenth_of_its_life,
                        0, COUNT_OF(lifetimes));
    tcase_add_test(tests, short_lived_entries_among_lasting_ones_give_their_memory_back);
    tcase_add_test(tests, expire_after_write_caps_a_longer_lifetime_and_yields_to_a_shorter);
    tcase_add_test(tests, each_read_renews_expire_after_access);
    tcase_add_test(tests, a_lifetime_too_long_to_hold_becomes_the_longest_that_fits);
}
