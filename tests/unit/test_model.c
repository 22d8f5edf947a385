#include "model.h"
#include "suite.h"

START_TEST(the_store_agrees_with_a_plain_model_under_random_operations) {
    struct model_tally tally = {0};
    for (unsigned seed = (unsigned)_i; seed < MODEL_SETTINGS; seed += 2) {
        const char *broken = model_run_seeded(seed, &tally);
        ck_assert_msg(!broken, "seed %u: %s", seed, broken);
    }
    ck_assert(tally.hits && tally.evictions && tally.expiries && tally.refusals &&
              tally.cleaned_blocks);
    ck_assert_uint_gt(tally.evictions_under_min_age, 100 * tally.young_evictions);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, the_store_agrees_with_a_plain_model_under_random_operations, 0, 2);
}
