/* Any bytes as writes, reads, damage and restarts of flash files, checked against a model. */
#include "flash_model.h"
#include "fuzz.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    flash_model_run(data, size);
    return 0;
}
