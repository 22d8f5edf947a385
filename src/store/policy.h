/* Which item to evict: W-TinyLFU over three queues.
 *
 * A new key enters the window. When it leaves, it joins probation if there is room; otherwise it
 * meets probation's oldest in a duel, which the one used more often wins, and the loser is evicted.
 * Items used while on probation become protected. A hit only sets a bit; that bit is consumed,
 * counted and acted on here, when the item reaches the head of its queue. shadow.h sets the
 * window's size, and min_age.h says which items must be passed over, in whichever queue they lie.
 * While clients go round a loop, loops.h chooses instead of the duel.
 *
 * `lru` uses probation alone, as a CLOCK. `none` never evicts. Calls need the segment's lock. */
#pragma once
#include "store/blocks.h"
#include "store/sketch.h"

struct segment;
struct store;

struct policy_state {
    struct sketch sketch;
    uint64_t capacity;         /* the weight held when last full; 0 before that */
    uint64_t loop_evidence;    /* see loops.c */
    _Atomic uint64_t last_hit; /* its hash, which readers write while the traffic is a loop */
    uint64_t promotions, demotions, rotations;
};

/* Much of what clients write unasked is read just once: a token, a job's result. So in a full
 * store the first read of such a key earns it nothing, unless the policy is LRU or close to it.
 * Needs no lock. */
bool policy_rewards_first_read(const struct store *store);
/* Learns of a new key, and returns the queue that it starts in. */
enum queue_name policy_welcome(struct segment *segment, uint64_t hash);
/* After a write: moves items between queues, and evicts until the segment has room. If it has only
 * young items to give, it overdraws. */
void policy_balance(struct segment *segment);

enum eviction_effort {
    EFFORT_WINDOW,     /* only lets an item duel that is due to leave the window */
    EFFORT_QUICK,      /* looks near the heads of the queues for an item that is not young */
    EFFORT_THOROUGH,   /* looks through the whole segment */
    EFFORT_EVEN_YOUNG, /* takes any item */
};
/* Lasts for one hold of a segment's lock. All but `effort` starts zeroed. */
struct eviction_search {
    enum eviction_effort effort;
    bool all_young[QUEUES]; /* so that a queue is not searched in vain for each victim */
};
/* Returns false if it found nothing to evict. It spares the item last written. */
bool policy_evict(struct segment *segment, enum entry_change cause, struct eviction_search *search);
