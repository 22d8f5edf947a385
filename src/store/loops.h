/* What to evict when clients go round a loop of more keys than the store holds, as a report or a
 * crawler does. The entry used last is then the one needed last.
 *
 * Keeping the same part of the loop for ever would do nearly as well, but every miss is followed by
 * a write, and young writes take up to a fifth of the store. That room earns hits only if those
 * writes are kept until the loop comes round. So an entry that has just been hit hands its room to
 * the next key that misses. The other misses stay in the window for as long as they are young.
 *
 * This works best when hits and misses alternate. A few of those other misses are therefore kept
 * too, which breaks up long runs of either. */
#pragma once
#include "store/segment.h"

struct loop_choice {
    uint32_t victim;  /* NO_ITEM if it seems to be no loop, or no item may go */
    bool keeps_write; /* the item last written is to stay for a whole round */
};

enum { LOOP_TIME_LEAST = 4000 }; /* milliseconds; access times cannot order a quicker loop */

/* `unused_for` is the time since the entry's previous access; a key that is read more often than a
 * loop comes round is no part of one. Takes no lock, and writes nothing unless there is a loop. */
static inline void loops_note_hit(struct segment *segment, uint64_t hash, int64_t unused_for) {
    if (UNLIKELY(LOAD_RELAXED(&segment->store->shadow.looping)) && unused_for >= LOOP_TIME_LEAST)
        STORE_RELAXED(&segment->policy.last_hit, hash);
}

/* `head` is the item at the head of the window, and may itself be chosen. Needs the segment's lock.
 */
struct loop_choice loops_choose(struct segment *segment, uint32_t head);
