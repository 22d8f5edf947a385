/* Runs the core against its model without Check, which is not there to cross-link. */
#include <stdio.h>
#include <stdlib.h>

#include "model.h"

int main(void) {
    struct model_tally tally = {0};
    for (unsigned seed = 0; seed < MODEL_SETTINGS; seed += 4) {
        const char *broken = model_run_seeded(seed, &tally);
        if (broken) {
            printf("arm64, seed %u: %s\n", seed, broken);
            return EXIT_FAILURE;
        }
    }
    printf("arm64: the store agreed with its model on %llu hits\n", (unsigned long long)tally.hits);
    return tally.hits ? EXIT_SUCCESS : EXIT_FAILURE;
}
