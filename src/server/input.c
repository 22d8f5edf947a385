#include "server/input.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "memory/allocator.h"

static void move_to_front(struct input *input) {
    if (input->start)
        memmove(input->buffer, input->buffer + input->start, input->length);
    input->start = 0;
}

/* A long line's buffer is mapped, so that it grows without a second copy and is gone as soon as it
 * is freed. Its pages move to a place from mmap, since the thread sanitizer does not see mremap and
 * would take a place that mremap chose for its last owner's. */
static bool map(struct input *input, size_t capacity) {
    char *buffer = mmap(NULL, capacity, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (buffer == MAP_FAILED)
        return false;
    if (input_bulk(input)) {
        int flags = MREMAP_MAYMOVE | MREMAP_FIXED;
        if (mremap(input->buffer, input->capacity, capacity, flags, buffer) == MAP_FAILED) {
            munmap(buffer, capacity);
            return false;
        }
    } else {
        memcpy(buffer, input->buffer, input->length);
        free(input->buffer);
        reserve_release(input->capacity);
    }
    input->buffer = buffer;
    input->capacity = capacity;
    return true;
}

enum input_room input_make_room(struct input *input, size_t more, size_t most,
                                struct reserve_claim *claim) {
    size_t needed = input->length + more;
    if (needed <= input->capacity)
        return INPUT_HAS_ROOM;
    size_t capacity = max_u64(needed, min_u64(needed + needed / 2, most));
    size_t growth = capacity - input_bulk(input);
    if (!reserve_take(growth, claim))
        return INPUT_MUST_WAIT;
    allocator_note_growth(growth);
    move_to_front(input);
    if (map(input, capacity))
        return INPUT_HAS_ROOM;
    reserve_give_back(growth);
    return INPUT_NO_MEMORY;
}

static bool grow(struct input *input, size_t needed) {
    INVARIANT(needed <= INPUT_ESSENTIAL_BYTES);
    size_t capacity =
        input->capacity ? min_u64(needed + needed / 2, INPUT_ESSENTIAL_BYTES) : needed;
    allocator_note_growth(capacity - input->capacity);
    char *buffer = realloc(input->buffer, capacity);
    if (!buffer)
        return false;
    reserve_charge(capacity - input->capacity);
    input->buffer = buffer;
    input->capacity = capacity;
    return true;
}

bool input_append(struct input *input, struct text text) {
    if (!text.length)
        return true;
    size_t needed = input->length + text.length;
    if (input->start + needed > input->capacity)
        move_to_front(input);
    if (needed > input->capacity && !grow(input, needed))
        return false;
    text_put(input->buffer + input->start + input->length, text);
    input->length = needed;
    return true;
}

static void release(const struct input *input) {
    if (input_bulk(input)) {
        munmap(input->buffer, input->capacity);
        reserve_give_back(input->capacity);
    } else {
        free(input->buffer);
        reserve_release(input->capacity);
    }
}

void input_consume(struct input *input, size_t bytes) {
    input->start += bytes;
    input->length -= bytes;
    bool long_line_done = bytes && input_bulk(input) && input->length <= INPUT_ESSENTIAL_BYTES / 2;
    if (!input->buffer || (input->length && !long_line_done))
        return;
    /* What follows a long line moves to a small buffer, so that it holds no bulk while it waits. */
    struct input rest = {0};
    if (!input_append(&rest, input_text(input)))
        return;
    release(input);
    *input = rest;
}
