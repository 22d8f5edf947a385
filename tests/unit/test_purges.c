/* The tables of purges, and the sweep that empties them. */
#include "catalog/purge_sweep.h"
#include "catalog/validity.h"
#include "store_support.h"

enum { SMALL_TABLE_HOLDS = 12288 };

static uint64_t stamp_now(void) {
    return purges_stamp(&catalog->purges, now);
}

static void write_tagged(const char *prefix, unsigned count, const char *tag) {
    uint64_t hash = tag_hash(text_of(tag));
    struct entry entry = {
        .deadline = CLOCK_NEVER, .stamp = stamp_now(), .tags = {(const char *)&hash, sizeof hash}};
    for (unsigned number = 0; number < count; number++)
        ck_assert(write_entry(prefix, number, 10, entry));
}

static bool add_record(uint64_t hash) {
    epoch_enter();
    bool added = purges_add(&catalog->purges, hash, now);
    epoch_leave();
    return added;
}

static void purge(const char *tag) {
    ck_assert(add_record(tag_hash(text_of(tag))));
}

static bool is_purged(uint64_t hash, uint64_t stamp) {
    epoch_enter();
    bool purged = purges_include(&catalog->purges, hash, stamp);
    epoch_leave();
    return purged;
}

static size_t records(void) {
    return purges_status(&catalog->purges).records;
}

static bool sweep_step(void) {
    epoch_enter();
    bool more = purge_sweep_step(catalog, now);
    epoch_leave();
    return more;
}

START_TEST(a_record_covers_earlier_stamps_only_even_within_a_millisecond) {
    configure("");
    uint64_t before = stamp_now();
    ck_assert(add_record(1));
    uint64_t between = stamp_now();
    ck_assert(is_purged(1, before) && !is_purged(1, between) && !is_purged(2, before));
    ck_assert(add_record(1));
    ck_assert(is_purged(1, between) && !is_purged(1, stamp_now()));
    ck_assert_uint_eq(records(), 1);
}
END_TEST

START_TEST(records_that_share_a_slot_are_told_apart) {
    configure("");
    uint64_t before = stamp_now();
    /* The last slot of any table, so that the search wraps round. */
    for (uint64_t i = 0; i < 600; i += 2)
        ck_assert(add_record(i << 32 | UINT32_MAX));
    for (uint64_t i = 0; i < 600; i++)
        ck_assert_int_eq(is_purged(i << 32 | UINT32_MAX, before), i % 2 == 0);
}
END_TEST

START_TEST(full_tables_refuse_purges_until_the_sweep_has_run) {
    configure("[server]\nmemory = 16m\n");
    uint64_t before = stamp_now();
    uint64_t count = 0;
    while (add_record(hash_remix(count)))
        count++;
    ck_assert_uint_eq(count, SMALL_TABLE_HOLDS);
    purges_seal(&catalog->purges);
    while (add_record(hash_remix(count)))
        count++;
    ck_assert_uint_eq(count, 2 * (uint64_t)SMALL_TABLE_HOLDS);
    uint64_t found = 0;
    for (uint64_t i = 0; i <= count; i++)
        found += is_purged(hash_remix(i), before);
    ck_assert_uint_eq(found, count);
    pass_time(0);
    ck_assert(add_record(hash_remix(count)));
}
END_TEST

START_TEST(the_sweep_removes_the_dead_of_every_store_and_later_forgets) {
    configure("[cache own]\nprefix = own\nmemory = 8m\n");
    write_tagged("own", 2000, "t");
    write_tagged("dead", 3000, "t");
    write_tagged("other", 1000, "u");
    purge("t");
    write_tagged("later", 500, "t");
    ck_assert_uint_eq(usage().items, 6500);
    ck_assert_uint_eq(held("own", 2000) + held("dead", 3000), 0);
    pass_time(0);
    ck_assert_uint_eq(usage().items, 1500);
    ck_assert_uint_eq(removals[REMOVED_EXPLICIT], 5000);
    pass_time(9999);
    ck_assert_uint_eq(records(), 1);
    pass_time(1);
    ck_assert_uint_eq(records(), 0);
    ck_assert_uint_eq(held("other", 1000) + held("later", 500), 1500);
}
END_TEST

START_TEST(a_purge_made_during_a_sweep_gets_a_sweep_of_its_own) {
    configure("");
    write_tagged("k", 20000, "late");
    purge("early");
    for (int step = 0; step < 20; step++)
        ck_assert(sweep_step());
    purge("late");
    for (int round = 0; round < 3; round++)
        pass_time(10000);
    ck_assert_uint_eq(records(), 0);
    ck_assert_uint_eq(usage().items, 0);
}
END_TEST

START_TEST(a_sweep_misses_nothing_that_a_reload_moves) {
    configure("[cache k]\nprefix = k\nmemory = 8m\n");
    write_tagged("k", 20000, "t");
    purge("t");
    for (int step = 0; step < 20; step++)
        ck_assert(sweep_step());
    configure("");
    pass_time(10000);
    ck_assert_uint_eq(records(), 0);
    ck_assert_uint_eq(usage().items, 0);
}
END_TEST

START_TEST(an_entry_stays_purged_when_a_reload_takes_its_tag_away) {
    static const char *const reloads[] = {"", "[cache c]\nprefix = k\ntags = u\n",
                                          "[cache c]\nprefix = j\ntags = t\n"};
    configure("[cache c]\nprefix = k\ntags = t\n");
    write_keys("k", 20000, 10);
    purge("t");
    configure(reloads[_i]);
    ck_assert_uint_eq(held("k", 20000), 0);
}
END_TEST

START_TEST(an_entry_is_not_lost_to_a_purge_from_before_its_key_had_the_tag) {
    configure("");
    purge("t");
    write_keys("k", 10, 10);
    configure("[cache default]\ntags = t\n");
    ck_assert_uint_eq(held("k", 10), 10);
    purge("t");
    ck_assert_uint_eq(held("k", 10), 0);
}
END_TEST

START_TEST(a_tagged_value_that_arrives_after_its_records_have_gone_is_refused) {
    configure("");
    uint64_t hash = tag_hash(text_of("t"));
    struct entry tagged = {
        .key = text_of("k"), .stamp = stamp_now(), .tags = {(const char *)&hash, sizeof hash}};
    struct entry plain = {.key = text_of("k"), .stamp = tagged.stamp};
    purge("t");
    pass_time(10000);
    ck_assert_uint_eq(records(), 0);
    epoch_enter();
    ck_assert(!validity_check_arrival(catalog, &tagged, now));
    ck_assert(validity_check_arrival(catalog, &plain, now));
    tagged.stamp = stamp_now();
    ck_assert(validity_check_arrival(catalog, &tagged, now));
    epoch_leave();
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_test(tests, a_record_covers_earlier_stamps_only_even_within_a_millisecond);
    tcase_add_test(tests, records_that_share_a_slot_are_told_apart);
    tcase_add_test(tests, full_tables_refuse_purges_until_the_sweep_has_run);
    tcase_add_test(tests, the_sweep_removes_the_dead_of_every_store_and_later_forgets);
    tcase_add_test(tests, a_purge_made_during_a_sweep_gets_a_sweep_of_its_own);
    tcase_add_test(tests, a_sweep_misses_nothing_that_a_reload_moves);
    tcase_add_loop_test(tests, an_entry_stays_purged_when_a_reload_takes_its_tag_away, 0, 3);
    tcase_add_test(tests, an_entry_is_not_lost_to_a_purge_from_before_its_key_had_the_tag);
    tcase_add_test(tests, a_tagged_value_that_arrives_after_its_records_have_gone_is_refused);
}
