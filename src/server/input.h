/* Input that a connection has received and not used yet. It counts against the reserve, and takes
 * no memory when empty, which is how it starts. */
#pragma once
#include "base/text.h"

struct input {
    char *buffer;
    size_t start, length, capacity;
};

static inline struct text input_text(const struct input *input) {
    return (struct text){input->buffer + input->start, input->length};
}

/* False if there is no memory. */
bool input_append(struct input *input, struct text text);
void input_consume(struct input *input, size_t bytes);
