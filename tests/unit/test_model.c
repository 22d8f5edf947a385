#include "base/hash.h"
#include "model.h"
#include "suite.h"

enum { SETTINGS = 54, PROGRAM_LENGTH = 60000 };

START_TEST(the_store_agrees_with_a_plain_model_under_random_operations) {
    static uint8_t program[PROGRAM_LENGTH];
    struct model_tally tally = {0};
    for (unsigned seed = (unsigned)_i; seed < SETTINGS; seed += 2) {
        uint64_t random = seed;
        for (size_t i = 0; i < sizeof program; i++)
            program[i] = (uint8_t)random_next(&random);
        program[0] = (uint8_t)seed;
        const char *broken = model_run(program, sizeof program, &tally);
        ck_assert_msg(!broken, "seed %u: %s", seed, broken);
    }
    ck_assert(tally.hits && tally.evictions && tally.expiries && tally.refusals &&
              tally.cleaned_blocks);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, the_store_agrees_with_a_plain_model_under_random_operations, 0, 2);
}
