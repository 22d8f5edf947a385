#include "store/wheel.h"

enum { DUE_SLOT = WHEEL_LEVELS * WHEEL_SLOTS };

void wheel_init(struct wheel *wheel, int64_t now) {
    *wheel = (struct wheel){.tick = now / WHEEL_TICK};
}

static unsigned slot_at(unsigned level, int64_t tick) {
    return level * WHEEL_SLOTS + (unsigned)(tick >> (level * WHEEL_SLOT_BITS)) % WHEEL_SLOTS;
}

/* A moment too far off for the top level goes in that level all the same, and is filed again each
 * time that its slot comes round. */
static unsigned slot_for(const struct wheel *wheel, int64_t due) {
    int64_t tick = (due + WHEEL_TICK - 1) / WHEEL_TICK;
    if (tick <= wheel->tick)
        return DUE_SLOT;
    unsigned level = 0;
    while (level < WHEEL_LEVELS - 1 && (tick - wheel->tick) >> ((level + 1) * WHEEL_SLOT_BITS))
        level++;
    return slot_at(level, tick);
}

static void file(struct wheel *wheel, struct block *table, uint32_t number) {
    struct block *block = &table[number];
    block->timer_slot = (uint16_t)slot_for(wheel, block->due);
    block->timer_previous = NO_BLOCK;
    block->timer_next = wheel->slots[block->timer_slot];
    if (block->timer_next)
        table[block->timer_next].timer_previous = number;
    wheel->slots[block->timer_slot] = number;
}

void wheel_cancel(struct wheel *wheel, struct block *table, uint32_t number) {
    struct block *block = &table[number];
    if (block->due == CLOCK_NEVER)
        return;
    block->due = CLOCK_NEVER;
    if (block->timer_previous)
        table[block->timer_previous].timer_next = block->timer_next;
    else
        wheel->slots[block->timer_slot] = block->timer_next;
    if (block->timer_next)
        table[block->timer_next].timer_previous = block->timer_previous;
}

void wheel_schedule(struct wheel *wheel, struct block *table, uint32_t number, int64_t due) {
    wheel_cancel(wheel, table, number);
    table[number].due = due;
    if (due != CLOCK_NEVER)
        file(wheel, table, number);
}

static void refile(struct wheel *wheel, struct block *table, unsigned slot) {
    uint32_t number = wheel->slots[slot];
    wheel->slots[slot] = NO_BLOCK;
    while (number) {
        uint32_t next = table[number].timer_next;
        file(wheel, table, number);
        number = next;
    }
}

/* Files the blocks of every slot that has come round again. However far the clock has jumped, no
 * slot is visited twice. */
static void advance(struct wheel *wheel, struct block *table, int64_t tick) {
    int64_t from = wheel->tick;
    wheel->tick = tick;
    for (unsigned level = 0; level < WHEEL_LEVELS; level++) {
        unsigned shift = level * WHEEL_SLOT_BITS;
        int64_t steps = min_i64((tick >> shift) - (from >> shift), WHEEL_SLOTS);
        for (int64_t step = 1; step <= steps; step++)
            refile(wheel, table, slot_at(level, from + (step << shift)));
    }
}

uint32_t wheel_next_due(struct wheel *wheel, struct block *table, int64_t now) {
    if (now / WHEEL_TICK > wheel->tick)
        advance(wheel, table, now / WHEEL_TICK);
    uint32_t number = wheel->slots[DUE_SLOT];
    if (number)
        wheel_cancel(wheel, table, number);
    return number;
}
