#include <stdlib.h>

#include "store/index.h"
#include "suite.h"

enum { ENTRIES = 20000, TURNOVERS = 8 };

static struct pool *pool;
static struct index *table;

static void create_table(uint64_t entries) {
    pool = pool_create();
    table = pool ? index_create(pool, entries) : NULL;
    ck_assert_ptr_nonnull(table);
    epoch_enter();
}

static void destroy_table(void) {
    index_retire(table);
    epoch_leave();
    pool_destroy(pool);
}

/* With a reference of 0, the search is for a key that is absent. */
static uint32_t buckets_visited(uint64_t hash, uint32_t reference) {
    struct index_search search = index_search(table, hash);
    const _Atomic uint32_t *slot;
    do
        slot = index_next(&search);
    while (slot && *slot != reference);
    INVARIANT(!slot == !reference);
    return search.passed + 1;
}

static void remove_key(uint64_t hash, uint32_t reference) {
    index_remove(table, hash, index_slot_of(table, hash, reference));
}

/* Keys leave in the order of their arrival, or at random. The table is as full as it may be. */
START_TEST(look_ups_stay_short_under_long_churn) {
    create_table(ENTRIES);
    uint32_t count = (uint32_t)index_capacity(table);
    uint64_t *hashes = calloc(count, sizeof *hashes);
    ck_assert_ptr_nonnull(hashes);
    uint64_t random = 1;
    for (uint32_t i = 0; i < count; i++)
        index_insert(table, hashes[i] = random_next(&random), i + 1);
    for (unsigned turnover = 0; turnover < TURNOVERS; turnover++) {
        for (uint32_t i = 0; i < count; i++) {
            uint32_t leaver = _i ? (uint32_t)(random_next(&random) % count) : i;
            remove_key(hashes[leaver], leaver + 1);
            index_insert(table, hashes[leaver] = random_next(&random), leaver + 1);
        }
        uint32_t for_hits = 0;
        uint32_t for_misses = 0;
        for (uint32_t i = 0; i < count; i++) {
            for_hits += buckets_visited(hashes[i], i + 1);
            for_misses += buckets_visited(random_next(&random), 0);
        }
        ck_assert_uint_lt(for_hits, count * 3 / 2);
        ck_assert_uint_lt(for_misses, count * 7 / 4);
    }
    free(hashes);
    destroy_table();
}
END_TEST

START_TEST(no_key_is_lost_when_more_pass_a_bucket_than_it_can_count) {
    enum { COLLIDING = 60, HASH = 12345 };
    create_table(COLLIDING);
    for (uint32_t reference = 1; reference <= COLLIDING; reference++)
        index_insert(table, HASH, reference);
    for (uint32_t reference = 1; reference <= COLLIDING; reference++) {
        ck_assert_uint_le(buckets_visited(HASH, COLLIDING), table->bucket_count);
        remove_key(HASH, reference);
    }
    ck_assert_uint_le(buckets_visited(HASH, 0), table->bucket_count + 1);
    destroy_table();
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, look_ups_stay_short_under_long_churn, 0, 2);
    tcase_add_test(tests, no_key_is_lost_when_more_pass_a_bucket_than_it_can_count);
}
