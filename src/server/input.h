/* Input that a connection has received and not used yet. It counts against the reserve, and takes
 * no memory when empty, which is how it starts. */
#pragma once
#include "base/text.h"
#include "memory/reserve.h"

/* Up to here a buffer is needed to make any progress, and is a charge. Only a long get line goes
 * further, and its buffer is bulk. */
#define INPUT_ESSENTIAL_BYTES (64 * KIB)

struct input {
    char *buffer;
    size_t start, length, capacity;
};

static inline struct text input_text(const struct input *input) {
    return (struct text){input->buffer + input->start, input->length};
}

enum input_room { INPUT_HAS_ROOM, INPUT_MUST_WAIT, INPUT_NO_MEMORY };
/* Makes room for `more` bytes in a long line's buffer, which grows to no more than `most`. */
enum input_room input_make_room(struct input *input, size_t more, size_t most,
                                struct reserve_claim *claim);
/* Beyond INPUT_ESSENTIAL_BYTES, room must have been made. False if there is no memory. */
bool input_append(struct input *input, struct text text);
void input_consume(struct input *input, size_t bytes);

/* The bulk that it holds. */
static inline size_t input_bulk(const struct input *input) {
    return input->capacity > INPUT_ESSENTIAL_BYTES ? input->capacity : 0;
}
