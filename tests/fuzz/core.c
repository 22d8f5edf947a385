/* Any bytes as operations on a store, checked against the model and the validator. */
#include "base/log.h"
#include "fuzz.h"
#include "model.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    const char *broken = model_run(data, size, &(struct model_tally){0});
    if (broken)
        log_line(LOG_ALWAYS, "%s", broken);
    INVARIANT(!broken);
    return 0;
}
