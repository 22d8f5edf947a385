/* Walks over a store from its cold end. */
#include "store/cold_values.h"
#include "store_support.h"

enum { KEYS = 3000, LENGTH = 500 };

static unsigned order[2 * KEYS];
static size_t met;
static unsigned too_early_from;

static unsigned number_of(const struct entry *entry) {
    uint32_t number = 0;
    ck_assert(text_to_u32((struct text){entry->key.data + 1, entry->key.length - 1}, &number));
    return number;
}

static enum cold_choice choose(UNUSED void *context, const struct entry *entry) {
    return number_of(entry) >= too_early_from ? COLD_NOT_YET : COLD_TAKE;
}

/* Notes the entries that it meets until it has `most`, and puts the rest back. */
static void walk(size_t most) {
    struct cold_batch batch;
    epoch_enter();
    while (met < most && cold_values_next(catalog->stores[0].store, 0, COLD_WALK_FLASH, now, choose,
                                          NULL, &batch)) {
        size_t taken = min_u64(batch.count, most - met);
        for (size_t i = 0; i < taken; i++)
            order[met++] = number_of(&batch.entries[i]);
        if (taken < batch.count)
            cold_values_put_back(&batch, taken, COLD_WALK_FLASH, now);
    }
    epoch_leave();
}

static void expect_run(size_t position, unsigned first, unsigned count) {
    for (unsigned i = 0; i < count; i++)
        ck_assert_uint_eq(order[position + i], first + i);
}

static void fill(void) {
    configure("[server]\nsegments = 1\n");
    write_keys("k", KEYS, LENGTH);
    too_early_from = UINT32_MAX;
    met = 0;
}

START_TEST(each_entry_is_met_once_and_in_order_however_the_walk_is_interrupted) {
    fill();
    too_early_from = 1000;
    walk(777);
    walk(COUNT_OF(order));
    ck_assert_uint_eq(met, 1000);
    too_early_from = UINT32_MAX;
    walk(COUNT_OF(order));
    ck_assert_uint_eq(met, KEYS);
    expect_run(0, 0, KEYS);
}

START_TEST(the_walk_goes_on_when_the_block_that_it_stood_in_has_gone) {
    fill();
    walk(1000);
    for (unsigned number = 800; number < 1200; number++)
        delete_key("k", number);
    walk(1100);
    expect_run(1000, 1200, 100);
}

START_TEST(entries_that_have_been_read_come_last) {
    fill();
    for (unsigned number = 0; number < 10; number++)
        ck_assert(read_key("k", number));
    walk(COUNT_OF(order));
    ck_assert_uint_eq(met, KEYS);
    expect_run(0, 10, KEYS - 10);
    expect_run(KEYS - 10, 0, 10);
}

START_TEST(after_a_flush_or_a_rewind_the_walk_starts_again) {
    fill();
    walk(1000);
    epoch_enter();
    catalog_flush(catalog, now);
    epoch_leave();
    write_keys("k", 100, LENGTH);
    walk(COUNT_OF(order));
    epoch_enter();
    cold_values_rewind(catalog->stores[0].store, COLD_WALK_FLASH, now);
    epoch_leave();
    walk(COUNT_OF(order));
    ck_assert_uint_eq(met, 1200);
    expect_run(1000, 0, 100);
    expect_run(1100, 0, 100);
}

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_test(tests, each_entry_is_met_once_and_in_order_however_the_walk_is_interrupted);
    tcase_add_test(tests, the_walk_goes_on_when_the_block_that_it_stood_in_has_gone);
    tcase_add_test(tests, entries_that_have_been_read_come_last);
    tcase_add_test(tests, after_a_flush_or_a_rewind_the_walk_starts_again);
}
