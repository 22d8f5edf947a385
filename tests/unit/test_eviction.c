#include "store/segment.h"
#include "store_support.h"

START_TEST(max_items_is_reached_and_never_exceeded) {
    configure(_i ? "[server]\nmax_items = 5\nsegments = 16\n" : "[server]\nmax_items = 20000\n");
    unsigned limit = _i ? 5 : 20000;
    write_keys("a", limit, 10);
    ck_assert_uint_eq(held("a", limit), limit);
    for (unsigned number = 0; number < 3000; number++) {
        write_key("b", number, 10);
        ck_assert(read_key("b", number));
        ck_assert_uint_eq(usage().items, limit);
    }
}
END_TEST

START_TEST(what_was_just_written_can_be_read_in_a_full_cache_of_popular_keys) {
    static const size_t lengths[] = {1, 700, 4095, 4096, 100000, 1000000};
    configure("[server]\nmemory = 8m\nsegments = 4\n");
    for (unsigned i = 0; i < 4 * 9000; i++)
        demand_key("hot", i % 9000, 900);
    for (unsigned number = 0; number < 300; number++) {
        ck_assert(write_key("new", number, lengths[number % COUNT_OF(lengths)]));
        ck_assert(read_key("new", number));
        ck_assert_uint_le(usage().charged, 8 * MIB);
    }
}
END_TEST

START_TEST(a_value_may_be_larger_than_its_segment) {
    configure("[server]\nmemory = 16m\nsegments = 16\nmax_item_size = 8m\n");
    write_keys("small", 100000, 100);
    ck_assert(write_key("large", 0, 7 * MIB));
    ck_assert(read_key("large", 0));
    ck_assert_uint_le(usage().charged, 16 * MIB);
}
END_TEST

START_TEST(a_scan_does_not_displace_popular_keys) {
    configure("[server]\nmax_items = 1000\n");
    for (unsigned i = 0; i < 10 * 500; i++)
        demand_key("hot", i % 500, 10);
    for (unsigned number = 0; number < 5000; number++)
        demand_key("scan", number, 10);
    ck_assert_uint_ge(held("hot", 500), 475);
}
END_TEST

START_TEST(part_of_a_loop_longer_than_the_cache_is_held_where_lru_holds_none) {
    static const char *const settings[] = {"[server]\nmax_items = 500\nmin_age = 0\n",
                                           "[server]\nmax_items = 500\npolicy = lru\n",
                                           "[server]\nmax_items = 500\n"};
    configure(settings[_i]);
    unsigned hits = 0;
    for (unsigned i = 0; i < 20 * 1000; i++)
        hits += demand_key("k", i % 1000, 10);
    /* The clock stands still, so under min_age a fifth of the cache holds the latest misses. */
    if (_i == 1)
        ck_assert_uint_eq(hits, 0);
    else
        ck_assert_uint_ge(hits, _i ? 8500 * 4 / 5 : 8500);
}
END_TEST

START_TEST(young_writes_earn_hits_in_a_loop_and_an_earlier_loop_makes_way) {
    configure(_i ? "[server]\nmax_items = 500\n" : "[server]\nmax_items = 750\n");
    for (int loop = 0; loop < 2; loop++) {
        unsigned hits = 0;
        for (unsigned i = 0; i < 100 * 1000; i++) {
            now += 40;
            hits += demand_key(loop ? "second" : "first", i % 1000, 10) && i >= 90 * 1000;
        }
        /* Holding one part of the loop for good, beside the young fifth, would give 6,000 and
         * 4,000. */
        ck_assert_uint_ge(hits, _i ? 4200 : 7000);
    }
}
END_TEST

START_TEST(keys_that_return_rarely_are_not_given_up_for_a_scan_as_if_it_were_a_loop) {
    configure("[server]\nmax_items = 1000\n");
    unsigned hits = 0;
    for (unsigned i = 0; i < 30 * 500; i++) {
        now += 40;
        hits += demand_key("kept", i % 500, 10) && i >= 20 * 500;
        for (unsigned once = 0; once < 3; once++)
            demand_key("scanned", 3 * i + once, 10);
    }
    ck_assert_uint_ge(hits, 4500);
}
END_TEST

START_TEST(the_window_grows_when_only_recent_keys_return) {
    configure("[server]\nmax_items = 1000\n");
    unsigned hits = 0;
    for (unsigned number = 0; number < 60000; number++) {
        demand_key("k", number + 15, 10);
        hits += demand_key("k", number, 10) && number >= 50000;
    }
    ck_assert_uint_ge(hits, 9800);
}
END_TEST

/* After other keys have become popular, each new key is looked for at most once, when `lag` more
 * have been written. Returns the hits among the last 2500 look-ups. */
static unsigned read_back_late(const char *settings, unsigned lag) {
    configure(settings);
    for (unsigned i = 0; i < 10 * 1000; i++)
        demand_key("once-popular", i % 1000, 10);
    unsigned hits = 0;
    for (unsigned number = 0; number < 20000; number++) {
        demand_key("k", number + lag, 10);
        if (number % 4 == 0)
            hits += read_key("k", number) && number >= 10000;
    }
    return hits;
}

START_TEST(misses_that_no_write_follows_take_the_window_as_far_as_lru) {
    unsigned lag = _i ? 700 : 300;
    unsigned under_lru = read_back_late("[server]\nmax_items = 1000\npolicy = lru\n", lag);
    ck_assert_uint_ge(under_lru, 2000);
    discard_catalog();
    ck_assert_uint_ge(read_back_late("[server]\nmax_items = 1000\nmin_age = 0\n", lag),
                      under_lru - 50);
}
END_TEST

START_TEST(keys_in_use_stay_while_the_window_takes_over_the_store) {
    configure("[server]\nmax_items = 1000\nmin_age = 0\n");
    for (unsigned i = 0; i < 10 * 1000; i++)
        demand_key("popular", i % 1000, 10);
    unsigned misses = 0;
    for (unsigned number = 0; number < 20000; number++) {
        misses += !demand_key("popular", number % 200, 10);
        demand_key("k", number + 380, 10);
        demand_key("k", number, 10);
    }
    ck_assert_uint_ge(usage().window_items, 850);
    ck_assert_uint_le(misses, 100); /* half of those keys, once each */
}
END_TEST

START_TEST(large_values_that_nobody_reads_do_not_get_in_by_beating_one_small_entry) {
    configure("[server]\nmemory = 16m\nmin_age = 0\n");
    uint64_t random = 1;
    for (unsigned i = 0; i < 200000; i++) {
        demand_key("page", (unsigned)(random_next(&random) % (i % 2 ? 5000 : 50000)), 1000);
        if (i % 4 == 0)
            write_key("token", i, 1000);
        if (i % 500 == 0)
            write_key("result", i / 500, 300000);
    }
    ck_assert_uint_le(held("result", 400), 3);
}
END_TEST

START_TEST(the_window_shrinks_again_when_a_loop_follows_recent_keys) {
    configure("[server]\nmax_items = 1000\nmin_age = 0\n");
    for (unsigned number = 0; number < 20000; number++) {
        demand_key("k", number + 480, 10);
        demand_key("k", number, 10);
    }
    ck_assert_uint_ge(usage().window_items, 850);
    unsigned hits = 0;
    for (unsigned i = 0; i < 60 * 2000; i++)
        hits += demand_key("loop", i % 2000, 10) && i >= 50 * 2000;
    ck_assert_uint_ge(hits, 8500);
}
END_TEST

START_TEST(misses_of_deleted_or_expired_keys_do_not_grow_the_window) {
    configure("[server]\nmax_items = 1000\nmin_age = 0\n");
    for (unsigned i = 0; i < 10 * 1100; i++)
        demand_key("hot", i % 1100, 10);
    for (unsigned number = 0; number < 5000; number++) {
        write_entry("lock", number, 10, (struct entry){.deadline = now + 1});
        if (_i)
            delete_key("lock", number);
        pass_time(number % 5 ? 0 : 2000);
        now += 2;
        ck_assert(!read_key("lock", number));
    }
    ck_assert_uint_le(usage().window_items, 50);
}
END_TEST

START_TEST(popular_keys_that_are_invalidated_and_set_again_do_not_shrink_the_window) {
    configure("[server]\nmax_items = 1000\nmin_age = 0\n");
    for (unsigned number = 0; number < 10000; number++) {
        delete_key("changing", number % 10);
        demand_key("changing", number % 10, 10);
        demand_key("k", number + 380, 10);
        demand_key("k", number, 10);
    }
    ck_assert_uint_ge(usage().window_items, 850);
}
END_TEST

START_TEST(a_hot_key_does_not_make_way_for_the_keys_of_a_loop) {
    configure("[server]\nmax_items = 20000\nsegments = 1\n");
    unsigned hot_misses = 0;
    for (unsigned i = 0; i < 12 * 30000; i++) {
        now += 40;
        demand_key("loop", i % 30000, 10);
        if (i % 30 == 0)
            hot_misses += !demand_key("hot", (unsigned)_i, 10);
    }
    ck_assert_uint_eq(hot_misses, 1);
}
END_TEST

START_TEST(large_writes_that_nobody_reads_leave_popular_keys_alone) {
    configure("[server]\nmemory = 16m\nsegments = 4\n");
    for (unsigned i = 0; i < 4 * 10000; i++)
        demand_key("hot", i % 10000, 1000);
    write_keys("large", 400, 150000);
    ck_assert_uint_ge(held("hot", 10000), 8800);
}
END_TEST

START_TEST(small_values_that_were_read_outlast_large_ones_under_tinylfu_alone) {
    configure(_i ? "[server]\nmemory = 16m\npolicy = lru\n" : "[server]\nmemory = 16m\n");
    for (unsigned i = 0; i < 2 * 3500; i++) {
        demand_key("small", i % 3500, 100);
        demand_key("large", i % 3500, 4000);
    }
    pass_time(120000);
    /* These are young, so the room comes from the others, without a duel. */
    write_keys("new", 750, 4000);
    unsigned small_lost = 3500 - held("small", 3500);
    unsigned large_lost = 3500 - held("large", 3500);
    ck_assert_uint_ge(large_lost, 400);
    if (_i)
        ck_assert_uint_ge(small_lost, 400);
    else
        ck_assert_uint_le(small_lost, large_lost / 2);
}
END_TEST

START_TEST(a_reload_to_lru_ends_the_treatment_of_a_loop) {
    configure("[server]\nmax_items = 500\n");
    for (unsigned i = 0; i < 20 * 1000; i++) {
        now += 40;
        demand_key("loop", i % 1000, 10);
    }
    ck_assert(catalog->stores[0].store->shadow.looping);
    configure("[server]\nmax_items = 500\npolicy = lru\n");
    ck_assert(!catalog->stores[0].store->shadow.looping);
    write_keys("new", 1000, 10);
    ck_assert_uint_eq(held("new", 500), 0);
    ck_assert_uint_eq(held("new", 1000), 500);
}
END_TEST

START_TEST(lru_evicts_what_was_used_longest_ago) {
    configure("[server]\nmax_items = 100\npolicy = lru\n");
    write_keys("k", 100, 10);
    for (unsigned number = 0; number < 50; number++)
        read_key("k", number);
    write_keys("new", 50, 10);
    ck_assert_uint_eq(held("k", 50), 50);
    ck_assert_uint_eq(held("k", 100), 50);
    ck_assert_uint_eq(held("new", 50), 50);
}
END_TEST

START_TEST(policy_none_refuses_new_keys_when_full_and_still_takes_overwrites) {
    configure("[server]\nmemory = 4m\npolicy = none\n");
    unsigned count = 0;
    while (write_key("k", count, 200))
        count++;
    ck_assert_uint_ge(count, 14000);
    for (unsigned i = 0; i < 3 * count; i++)
        INVARIANT(write_key("k", i * 7919 % count, 200));
    ck_assert_uint_eq(held("k", count), count);
    ck_assert_uint_eq(removals[REMOVED_SIZE], 0);
    for (unsigned number = 0; number < 1000; number++)
        delete_key("k", number);
    write_keys("j", 900, 200);
}
END_TEST

START_TEST(after_a_change_of_value_size_the_new_working_set_is_held_whole) {
    static const size_t sizes[][2] = {{100, 4000}, {4000, 100}, {100, 30000}, {30000, 100}};
    configure("[server]\nmemory = 16m\n");
    write_keys("old", (unsigned)(24 * MIB / (sizes[_i][0] + 40)), sizes[_i][0]);
    unsigned count = (unsigned)(8 * MIB / (sizes[_i][1] + 40));
    write_keys("new", count, sizes[_i][1]);
    ck_assert_uint_eq(held("new", count), count);
}
END_TEST

START_TEST(overwrites_do_not_swell_a_cache_that_is_far_from_full) {
    configure("[server]\nmemory = 64m\nsegments = 4\n");
    write_keys("k", 20000, 300);
    uint64_t before = usage().charged;
    for (unsigned i = 0; i < 300000; i++)
        write_key("k", (unsigned)(hash_remix(i) % 20000), 300);
    ck_assert_uint_le(usage().charged, before + before / 3);
    ck_assert_uint_eq(held("k", 20000), 20000);
}
END_TEST

START_TEST(holes_are_cleaned_before_anything_is_evicted) {
    configure("[server]\nmemory = 8m\n");
    write_keys("k", 20000, 300);
    for (unsigned i = 0; i < 100000; i++)
        write_key("k", (unsigned)(hash_remix(i) % 20000), 300);
    ck_assert_uint_eq(removals[REMOVED_SIZE], 0);
    ck_assert_uint_gt(usage().cleaned_blocks, 0);
}
END_TEST

START_TEST(deleting_most_keys_gives_their_memory_back) {
    configure("[server]\nmemory = 32m\n");
    write_keys("k", 150000, 100);
    uint64_t before = usage().charged;
    for (unsigned number = 0; number < 150000; number++)
        if (number % 20)
            delete_key("k", number);
    pass_time(0);
    ck_assert_uint_le(usage().charged, before / 8);
}
END_TEST

START_TEST(a_flush_hides_everything_at_once_and_announces_each_entry) {
    configure("[server]\nmemory = 16m\n");
    write_keys("k", 20000, 100);
    write_keys("large", 20, 50000);
    epoch_enter();
    catalog_flush(catalog, now);
    epoch_leave();
    ck_assert_uint_eq(usage().items + held("k", 20000), 0);
    write_keys("k", 10, 100);
    pass_time(0);
    ck_assert_uint_eq(removals[REMOVED_EXPLICIT], 20020);
    ck_assert_uint_eq(held("k", 20000), 10);
}
END_TEST

static size_t most_retired;

static void note_retired(UNUSED void *context, UNUSED const struct entry *entry,
                         UNUSED enum entry_change change) {
    most_retired = max_u64(most_retired, epoch_pending_bytes());
}

START_TEST(making_much_room_at_once_does_not_pile_up_copies) {
    configure("[server]\nmemory = 32m\nmax_item_size = 8m\n");
    write_keys("k", 29000, 1000);
    for (unsigned number = 0; number < 29000; number++) {
        if (_i && number % 12 == 0)
            delete_key("k", number);
        else
            read_key("k", number);
    }
    catalog->listener.changed = note_retired;
    ck_assert(write_key("large", 0, 7 * MIB));
    ck_assert_uint_gt(most_retired, 0);
    ck_assert_uint_le(most_retired, (7 + 3) * MIB); /* the evicted blocks are retired too */
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_loop_test(tests, making_much_room_at_once_does_not_pile_up_copies, 0, 2);
    tcase_add_loop_test(tests, max_items_is_reached_and_never_exceeded, 0, 2);
    tcase_add_test(tests, what_was_just_written_can_be_read_in_a_full_cache_of_popular_keys);
    tcase_add_test(tests, a_value_may_be_larger_than_its_segment);
    tcase_add_test(tests, a_scan_does_not_displace_popular_keys);
    tcase_add_loop_test(tests, part_of_a_loop_longer_than_the_cache_is_held_where_lru_holds_none, 0,
                        3);
    tcase_add_test(tests, the_window_grows_when_only_recent_keys_return);
    tcase_add_loop_test(tests, misses_that_no_write_follows_take_the_window_as_far_as_lru, 0, 2);
    tcase_add_loop_test(tests, young_writes_earn_hits_in_a_loop_and_an_earlier_loop_makes_way, 0,
                        2);
    tcase_add_test(tests, keys_that_return_rarely_are_not_given_up_for_a_scan_as_if_it_were_a_loop);
    tcase_add_test(tests, keys_in_use_stay_while_the_window_takes_over_the_store);
    tcase_add_test(tests, large_values_that_nobody_reads_do_not_get_in_by_beating_one_small_entry);
    tcase_add_test(tests, the_window_shrinks_again_when_a_loop_follows_recent_keys);
    tcase_add_loop_test(tests, misses_of_deleted_or_expired_keys_do_not_grow_the_window, 0, 2);
    tcase_add_test(tests, popular_keys_that_are_invalidated_and_set_again_do_not_shrink_the_window);
    tcase_add_loop_test(tests, a_hot_key_does_not_make_way_for_the_keys_of_a_loop, 0, 2);
    tcase_add_test(tests, large_writes_that_nobody_reads_leave_popular_keys_alone);
    tcase_add_loop_test(tests, small_values_that_were_read_outlast_large_ones_under_tinylfu_alone,
                        0, 2);
    tcase_add_test(tests, a_reload_to_lru_ends_the_treatment_of_a_loop);
    tcase_add_test(tests, lru_evicts_what_was_used_longest_ago);
    tcase_add_test(tests, policy_none_refuses_new_keys_when_full_and_still_takes_overwrites);
    tcase_add_loop_test(tests, after_a_change_of_value_size_the_new_working_set_is_held_whole, 0,
                        4);
    tcase_add_test(tests, overwrites_do_not_swell_a_cache_that_is_far_from_full);
    tcase_add_test(tests, holes_are_cleaned_before_anything_is_evicted);
    tcase_add_test(tests, deleting_most_keys_gives_their_memory_back);
    tcase_add_test(tests, a_flush_hides_everything_at_once_and_announces_each_entry);
}
