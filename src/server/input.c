#include "server/input.h"

#include <stdlib.h>

#include "base/allocator.h"
#include "base/budget.h"

/* Up to here a buffer is needed to make any progress; only a long get line goes further. */
#define ESSENTIAL_BYTES (64 * KIB)

static bool grow(struct input *input, size_t needed) {
    size_t capacity = input->capacity ? needed + needed / 2 : needed;
    if (capacity <= ESSENTIAL_BYTES)
        budget_charge(capacity - input->capacity);
    else if (!budget_reserve(capacity - input->capacity))
        return false;
    allocator_note_growth(capacity - input->capacity);
    char *buffer = realloc(input->buffer, capacity);
    if (!buffer) {
        budget_release(capacity - input->capacity);
        return false;
    }
    input->buffer = buffer;
    input->capacity = capacity;
    return true;
}

bool input_append(struct input *input, struct text text) {
    if (!text.length)
        return true;
    if (input->start && input->start + input->length + text.length > input->capacity) {
        memmove(input->buffer, input->buffer + input->start, input->length);
        input->start = 0;
    }
    if (input->length + text.length > input->capacity && !grow(input, input->length + text.length))
        return false;
    text_put(input->buffer + input->start + input->length, text);
    input->length += text.length;
    return true;
}

void input_consume(struct input *input, size_t bytes) {
    input->start += bytes;
    input->length -= bytes;
    if (input->length || !input->buffer)
        return;
    budget_release(input->capacity);
    free(input->buffer);
    *input = (struct input){0};
}
