#include "server/input.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "memory/allocator.h"
#include "memory/reserve.h"

/* Up to here a buffer is needed to make any progress; only a long get line goes further. Such a
 * buffer is mapped, so that it grows without a second copy and is gone as soon as it is freed. */
#define ESSENTIAL_BYTES (64 * KIB)

static char *enlarge(const struct input *input, size_t capacity) {
    if (capacity <= ESSENTIAL_BYTES)
        return realloc(input->buffer, capacity);
    bool was_mapped = input->capacity > ESSENTIAL_BYTES;
    char *buffer = was_mapped ? mremap(input->buffer, input->capacity, capacity, MREMAP_MAYMOVE)
                              : mmap(NULL, capacity, PROT_READ | PROT_WRITE,
                                     MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (buffer == MAP_FAILED)
        return NULL;
    if (!was_mapped && input->buffer) {
        memcpy(buffer, input->buffer, input->length);
        free(input->buffer);
    }
    return buffer;
}

static bool grow(struct input *input, size_t needed) {
    size_t capacity = input->capacity ? needed + needed / 2 : needed;
    size_t growth = capacity - input->capacity;
    if (capacity > ESSENTIAL_BYTES && reserve_is_short())
        return false;
    reserve_charge(growth);
    allocator_note_growth(growth);
    char *buffer = enlarge(input, capacity);
    if (!buffer) {
        reserve_release(growth);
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
    reserve_release(input->capacity);
    if (input->capacity > ESSENTIAL_BYTES)
        munmap(input->buffer, input->capacity);
    else
        free(input->buffer);
    *input = (struct input){0};
}
