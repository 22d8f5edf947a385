#include "protocol/output.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "memory/allocator.h"
#include "memory/reserve.h"

/* A shorter value is copied, which is cheaper than changing a reference count that cores share. */
#define REFERENCE_LEAST (8 * KIB)
#define HEAP_PART_LEAST (16 * KIB)
enum { FORMAT_MAX = 1024 };

/* Brings the arena's top up to the end of the last part, which can then grow no more. */
static void close_last(struct output *output) {
    if (output->limit && output->arena && !output->last->allocated) {
        char *end = output->last->data + output->last->length;
        output->arena->top = end + (-(uintptr_t)end & (_Alignof(struct part) - 1));
    }
    output->limit = NULL;
}

static struct part *allocate_part(size_t room) {
    size_t size = allocator_footprint(sizeof(struct part) + room);
    struct part *part = allocator_take(size);
    if (!part)
        return NULL;
    *part = (struct part){.data = (char *)(part + 1), .allocated = size};
    reserve_charge(part->allocated);
    allocator_note_growth(part->allocated);
    return part;
}

static void free_part(struct part *part) {
    blob_release(part->blob);
    if (!part->allocated)
        return;
    reserve_release(part->allocated);
    free(part);
}

static struct part *add_part(struct output *output, size_t room, bool on_heap) {
    close_last(output);
    struct arena *arena = on_heap ? NULL : output->arena;
    struct part *part;
    if (arena && sizeof *part + room <= (size_t)(arena->end - arena->top)) {
        part = (struct part *)arena->top;
        arena->top += sizeof *part;
        output->in_arena = true;
        *part = (struct part){.data = arena->top};
    } else {
        part = allocate_part(arena && room ? max_u64(room, HEAP_PART_LEAST) : room);
        if (!part) {
            output->failed = true;
            return NULL;
        }
    }
    if (output->last)
        output->last->next = part;
    else
        output->first = part;
    output->last = part;
    return part;
}

char *output_extend(struct output *output, size_t size) {
    struct part *part = add_part(output, size, false);
    if (!part)
        return NULL;
    output->limit = part->allocated ? (char *)part + part->allocated : output->arena->end;
    return part->data;
}

void output_write(struct output *output, struct text text) {
    char *at = text.length ? output_reserve(output, text.length) : NULL;
    if (at)
        output_commit(output, text_put(at, text));
}

void output_format(struct output *output, const char *format, ...) {
    char text[FORMAT_MAX];
    va_list arguments;
    va_start(arguments, format);
    int length = vsnprintf(text, sizeof text, format, arguments);
    va_end(arguments);
    INVARIANT(length >= 0 && length < FORMAT_MAX);
    output_write(output, (struct text){text, (size_t)length});
}

void output_value(struct output *output, struct text value, struct blob *blob) {
    size_t least = output->arena ? REFERENCE_LEAST : sizeof(struct part);
    if (!blob || value.length < least || !blob_try_retain(blob)) {
        output_write(output, value);
        return;
    }
    struct part *part = add_part(output, 0, false);
    if (!part) {
        blob_release(blob);
        return;
    }
    part->blob = blob;
    part->data = blob->data;
    part->length = value.length;
    output->referenced += value.length;
}

struct part *output_add_placeholder(struct output *output) {
    struct part *part = add_part(output, 0, true);
    if (part)
        part->placeholder = true;
    return part;
}

void output_fill(struct output *output, struct part *placeholder, struct output *reply) {
    placeholder->placeholder = false;
    output->failed |= reply->failed;
    if (!reply->first)
        return;
    reply->last->next = placeholder->next;
    placeholder->next = reply->first;
    if (output->last == placeholder)
        output->last = reply->last;
    output->copied += reply->copied;
    output->referenced += reply->referenced;
    output->filled += reply->referenced;
}

void output_begin(struct output *output, struct arena *arena) {
    output->arena = arena;
}

void output_end(struct output *output) {
    close_last(output);
    output->arena = NULL;
}

void output_detach(struct output *output) {
    if (!output->in_arena)
        return;
    output->in_arena = false;
    struct part **link = &output->first;
    for (struct part *part = *link; part; link = &part->next, part = *link) {
        if (part->allocated)
            continue;
        struct part *copy = output->failed ? NULL : allocate_part(part->blob ? 0 : part->length);
        if (!copy) {
            output->failed = true;
            return;
        }
        copy->next = part->next;
        copy->length = part->length;
        copy->blob = part->blob;
        if (part->blob)
            copy->data = part->data;
        else
            memcpy(copy->data, part->data, part->length);
        if (output->last == part)
            output->last = copy;
        *link = copy;
        part = copy;
    }
}

size_t output_gather(const struct output *output, struct iovec *vectors, size_t most) {
    size_t count = 0;
    for (const struct part *part = output->first; part && !part->placeholder && count < most;
         part = part->next)
        if (part->length)
            vectors[count++] = (struct iovec){part->data, part->length};
    return count;
}

void output_consume(struct output *output, size_t bytes) {
    for (struct part *part; (part = output->first) && !part->placeholder;) {
        size_t taken = min_u64(bytes, part->length);
        if (part->blob)
            output->referenced -= taken;
        else
            output->copied -= taken;
        output->filled = min_u64(output->filled, output->referenced);
        bytes -= taken;
        part->data += taken;
        part->length -= taken;
        if (part->length)
            return;
        output->first = part->next;
        if (!output->first)
            output->last = NULL;
        free_part(part);
    }
}

bool output_sendable(const struct output *output) {
    return output->first && !output->first->placeholder;
}

void output_clear(struct output *output) {
    while (output->first) {
        struct part *part = output->first;
        output->first = part->next;
        free_part(part);
    }
    *output = (struct output){0};
}
