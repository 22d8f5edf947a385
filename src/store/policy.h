/* Which item to evict: W-TinyLFU over three queues, with a window that adapts.
 *
 * A new key enters the window. When it leaves, it joins probation if there is room; otherwise it
 * must have been used more often than probation's oldest, and the loser is evicted. Items used
 * while on probation become protected. A hit only sets a bit; that bit is consumed, counted and
 * acted on here, when the item reaches the head of its queue. Two small ghost tables remember keys
 * that were rejected and evicted: the return of one shows that the window should have been larger
 * or smaller.
 *
 * `lru` uses probation alone, as a CLOCK. `none` never evicts. Calls need the segment's lock. */
#pragma once
#include "store/blocks.h"
#include "store/sketch.h"

struct segment;

struct policy_state {
    struct sketch sketch;
    uint16_t *ghosts;     /* the rejected, then the evicted */
    uint32_t ghost_count; /* in each table */
    uint64_t capacity;    /* the weight held when last full; 0 before that */
    double window_share;  /* of the capacity */
    uint64_t promotions, demotions, rotations;
};

/* On failure nothing changes. */
bool policy_resize(struct policy_state *policy, uint64_t entries);
void policy_destroy(struct policy_state *policy);
size_t policy_bytes(const struct policy_state *policy);

/* Learns of a new key, and returns the queue that it starts in. */
enum queue_name policy_welcome(struct segment *segment, uint64_t hash);
/* After a write: moves items between queues, and evicts until the segment has room. */
void policy_balance(struct segment *segment);
/* Returns false if there is nothing to evict but the item last written. */
bool policy_evict(struct segment *segment, enum entry_change cause);
