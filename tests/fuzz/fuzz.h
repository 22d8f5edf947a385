/* What libFuzzer calls, and what the targets share. A broken property is an INVARIANT. */
#pragma once
#include "base/text.h"
#include "config/config.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

/* Takes a byte off the front of the input, to make a choice with; 0 if there is none. */
static inline unsigned fuzz_choice(struct text *input) {
    if (!input->length)
        return 0;
    input->length--;
    return (unsigned char)*input->data++;
}

static inline struct config *fuzz_config(const char *text) {
    struct error error;
    struct config *config = config_parse(text_of(text), (char *const[]){NULL}, &error);
    INVARIANT(config);
    return config;
}
