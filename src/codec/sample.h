/* Values gathered to train on, end to end in memory of a fixed size. One thread at a time. */
#pragma once
#include "base/text.h"

#define SAMPLE_VALUE_MOST (8 * KIB) /* of a longer value, only a piece is kept */

struct sample {
    size_t capacity, used; /* bytes */
    unsigned count_most, count;
    char *bytes;
    uint32_t starts[]; /* of each value, and then where the next would go */
};

/* NULL when the allocator refuses. */
struct sample *sample_create(size_t capacity);
/* Accepts NULL. */
void sample_destroy(struct sample *sample);
/* Does nothing once it is full. */
void sample_add(struct sample *sample, struct text value);
/* From 0 to 100. */
unsigned sample_percent_full(const struct sample *sample);

static inline struct text sample_value(const struct sample *sample, unsigned index) {
    return (struct text){sample->bytes + sample->starts[index],
                         sample->starts[index + 1] - sample->starts[index]};
}
