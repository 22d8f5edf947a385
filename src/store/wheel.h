/* A hierarchical timer wheel of a segment's blocks, each filed under the moment at which it should
 * next be searched for expired items. An item thus pays nothing for its timer.
 *
 * Each level has 64 slots, each spanning a whole turn of the level below. A block sits on the
 * lowest level that reaches its moment, and moves down when its slot comes round. All calls need
 * the segment's lock. */
#pragma once
#include "store/blocks.h"

enum {
    WHEEL_TICK = 256 /* milliseconds */,
    WHEEL_LEVELS = 4,
    WHEEL_SLOT_BITS = 6,
    WHEEL_SLOTS = 1 << WHEEL_SLOT_BITS
};

struct wheel {
    int64_t tick;                                   /* the last one dealt with */
    uint32_t slots[WHEEL_LEVELS * WHEEL_SLOTS + 1]; /* the extra one holds blocks that are due */
};

void wheel_init(struct wheel *wheel, int64_t now);
/* Files the block under `due`, replacing any earlier filing. CLOCK_NEVER only cancels. */
void wheel_schedule(struct wheel *wheel, struct block *table, uint32_t number, int64_t due);
void wheel_cancel(struct wheel *wheel, struct block *table, uint32_t number);
/* Takes off one block that is due, never early and at most a tick late, or returns NO_BLOCK. */
uint32_t wheel_next_due(struct wheel *wheel, struct block *table, int64_t now);
