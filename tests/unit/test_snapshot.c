#include <stdlib.h>

#include "catalog/snapshot.h"
#include "store_support.h"

#define WALL 1800000000000

static char *saved;
static size_t saved_size;

static struct snapshot clocks(int64_t wall, char boot) {
    return (struct snapshot){.now = now, .wall = wall, .boot_id = {boot}, .flush_at = CLOCK_NEVER};
}

static void save_and_restart(const char *configuration) {
    struct snapshot snapshot = clocks(WALL, 'a');
    struct error error;
    FILE *stream = open_memstream(&saved, &saved_size);
    ck_assert(snapshot_write(&snapshot, catalog, stream, &error));
    fclose(stream);
    discard_catalog();
    configure(configuration);
}

static bool restore(size_t size, int64_t wall, char boot) {
    struct snapshot snapshot = clocks(wall, boot);
    struct error error = {""};
    FILE *stream = fmemopen(saved, size, "r");
    bool restored = snapshot_read(&snapshot, catalog, stream, &error);
    fclose(stream);
    INVARIANT(restored || error.text[0]);
    return restored;
}

static void free_saved(void) {
    free(saved);
}

START_TEST(values_flags_and_cas_come_back_and_cas_is_not_reused) {
    static const size_t lengths[] = {0, 1, 4095, 4096, 500000};
    struct entry before[COUNT_OF(lengths)];
    struct entry after;
    configure("");
    for (unsigned i = 0; i < COUNT_OF(lengths); i++) {
        write_entry("k", i, lengths[i],
                    (struct entry){.flags = UINT32_MAX - i, .deadline = CLOCK_NEVER});
        read_entry("k", i, false, &before[i]);
    }
    save_and_restart("[server]\nmemory = 8m\n");
    ck_assert(restore(saved_size, WALL, 'a'));
    for (unsigned i = 0; i < COUNT_OF(lengths); i++) {
        ck_assert(read_entry("k", i, false, &after));
        ck_assert(after.value.length == lengths[i] && after.flags == before[i].flags &&
                  after.cas == before[i].cas && after.deadline == CLOCK_NEVER);
        write_key("k", i, 1);
        read_entry("k", i, false, &after);
        ck_assert_uint_gt(after.cas, before[i].cas);
    }
}
END_TEST

START_TEST(the_time_spent_stopped_counts_against_lifetimes) {
    /* Within one boot the wall clock is ignored; after another, it is all there is. */
    static const struct {
        int64_t monotonic_passed, wall_passed;
        char boot;
    } cases[] = {{20000, -3600000, 'a'}, {20000, 3600000, 'a'}, {-999000, 20000, 'b'}};
    configure("[cache capped]\nprefix = c\nexpire_after_write = 15s\n");
    write_entry("k", 0, 1, (struct entry){.deadline = now + 10000});
    write_entry("k", 1, 1, (struct entry){.deadline = now + 30000});
    write_key("c", 0, 1);
    save_and_restart("");
    now += cases[_i].monotonic_passed;
    ck_assert(restore(saved_size, WALL + cases[_i].wall_passed, cases[_i].boot));
    ck_assert_uint_eq(usage().items, 1);
    now += 9999;
    ck_assert(read_key("k", 1));
    now++;
    ck_assert(!read_key("k", 1));
}
END_TEST

START_TEST(a_smaller_cache_gets_the_hottest_entries) {
    configure("");
    write_keys("cold", 20000, 1000);
    write_keys("hot", 2000, 1000);
    write_keys("later", 20000, 1000);
    for (unsigned number = 0; number < 2000; number++)
        read_key("hot", number);
    save_and_restart("[server]\nmemory = 4m\n");
    ck_assert(restore(saved_size, WALL, 'a'));
    ck_assert_uint_eq(held("hot", 2000), 2000);
    ck_assert_uint_le(usage().charged, 4 * MIB);
}
END_TEST

START_TEST(any_changed_byte_or_missing_end_restores_nothing) {
    configure("[server]\nmemory = 2m\n");
    write_keys("k", 5, 20);
    save_and_restart("[server]\nmemory = 2m\n");
    for (size_t at = 0; at < saved_size; at++) {
        saved[at] ^= 0x40;
        ck_assert_msg(!restore(saved_size, WALL, 'a') && !usage().items, "byte %zu changed", at);
        saved[at] ^= 0x40;
        ck_assert_msg(!restore(at, WALL, 'a') && !usage().items, "cut at %zu", at);
    }
    ck_assert(restore(saved_size, WALL, 'a'));
    ck_assert_uint_eq(held("k", 5), 5);
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_checked_fixture(tests, NULL, free_saved);
    tcase_add_test(tests, values_flags_and_cas_come_back_and_cas_is_not_reused);
    tcase_add_loop_test(tests, the_time_spent_stopped_counts_against_lifetimes, 0, 3);
    tcase_add_test(tests, a_smaller_cache_gets_the_hottest_entries);
    tcase_add_test(tests, any_changed_byte_or_missing_end_restores_nothing);
}
