/* What to evict when clients go round a loop of more keys than the store holds, as a report or a
 * crawler does. The entry used last is then the one needed last.
 *
 * Keeping the same part of the loop for ever would do nearly as well, but every miss is followed by
 * a write, and young writes take up to a fifth of the store. That room earns hits only if those
 * writes are kept until the loop comes round, in place of entries that it has just passed. */
#pragma once
#include "store/segment.h"

/* Chooses what to evict, given the item at the head of the window, which may be that item itself.
 * Returns NO_ITEM if that item seems to be no part of a loop. Needs the segment's lock. */
uint32_t loops_choose_victim(struct segment *segment, uint32_t head);
