#include "store/sketch.h"

#include <stdlib.h>
#include <string.h>

#include "base/hash.h"
#include "memory/allocator.h"

enum { LINE_WORDS = 8, LINE_COUNTERS = 128, COUNTERS_PER_ENTRY = 16, DEPTH = 4, COUNTER_MAX = 15 };

bool sketch_resize(struct sketch *sketch, uint64_t entries) {
    uint64_t line_count = entries * COUNTERS_PER_ENTRY / LINE_COUNTERS + 1;
    allocator_note_growth(line_count * CACHE_LINE);
    uint64_t *words = aligned_alloc(CACHE_LINE, line_count * CACHE_LINE);
    if (!words)
        return false;
    /* Lines are in hash order, so each new one inherits from the old one that overlaps it most. */
    for (uint64_t line = 0; line < line_count; line++) {
        uint64_t source = (2 * line + 1) * sketch->line_count / (2 * line_count);
        if (sketch->words)
            memcpy(words + line * LINE_WORDS, sketch->words + source * LINE_WORDS, CACHE_LINE);
        else
            memset(words + line * LINE_WORDS, 0, CACHE_LINE);
    }
    free(sketch->words);
    sketch->words = words;
    sketch->line_count = (uint32_t)line_count;
    return true;
}

void sketch_destroy(struct sketch *sketch) {
    free(sketch->words);
    *sketch = (struct sketch){0};
}

size_t sketch_bytes(const struct sketch *sketch) {
    return (size_t)sketch->line_count * CACHE_LINE;
}

static uint64_t *line_of(const struct sketch *sketch, uint64_t mixed) {
    return sketch->words + (size_t)hash_reduce((uint32_t)mixed, sketch->line_count) * LINE_WORDS;
}

/* Each row owns two words of the line, and five bits of the hash pick its counter. */
static unsigned counter_of(uint64_t mixed, unsigned row) {
    return row * 32 + (unsigned)(mixed >> (32 + 5 * row)) % 32;
}

static unsigned read_counter(const uint64_t *line, unsigned counter) {
    return (unsigned)(line[counter / 16] >> (counter % 16 * 4)) & COUNTER_MAX;
}

static inline unsigned least_counter(const uint64_t *line, uint64_t mixed) {
    unsigned least = COUNTER_MAX;
#pragma GCC unroll 4
    for (unsigned row = 0; row < DEPTH; row++)
        least = (unsigned)min_u64(least, read_counter(line, counter_of(mixed, row)));
    return least;
}

void sketch_prefetch(const struct sketch *sketch, uint64_t hash) {
    prefetch(line_of(sketch, hash_remix(hash)));
}

unsigned sketch_frequency(const struct sketch *sketch, uint64_t hash) {
    uint64_t mixed = hash_remix(hash);
    return least_counter(line_of(sketch, mixed), mixed);
}

static void halve(struct sketch *sketch) {
    for (size_t i = 0; i < (size_t)sketch->line_count * LINE_WORDS; i++)
        sketch->words[i] = sketch->words[i] >> 1 & 0x7777777777777777U;
    sketch->increments /= 2;
}

void sketch_increment(struct sketch *sketch, uint64_t hash) {
    uint64_t mixed = hash_remix(hash);
    uint64_t *line = line_of(sketch, mixed);
    unsigned least = least_counter(line, mixed);
    if (least == COUNTER_MAX)
        return;
        /* Counters above the least already overstate this key, and are left alone. */
#pragma GCC unroll 4
    for (unsigned row = 0; row < DEPTH; row++) {
        unsigned counter = counter_of(mixed, row);
        line[counter / 16] += (uint64_t)(read_counter(line, counter) == least)
                              << (counter % 16 * 4);
    }
    if (++sketch->increments >= (uint64_t)sketch->line_count * LINE_COUNTERS)
        halve(sketch);
}
