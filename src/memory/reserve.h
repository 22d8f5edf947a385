/* The reserve: all of the process's memory that lies outside the stores. The memory controller
 * (catalog/memory_limits.h) sets its limits, and shrinks the stores by as much as is used here.
 *
 * It is drawn on in three ways:
 *
 *   - A *standing charge* lasts as long as a connection or an entry. Waiting would not bring it
 *     back, so it is never refused and does not count against the reserve's limit.
 *   - A *charge* is small and passing, and never refused: a pending load, or a few kilobytes of
 *     replies. Sessions take less of these while the reserve is short.
 *   - *Bulk* is large: a value on its way in, an evicted value that a client is still reading, or a
 *     long get line. It is taken only if there is room and nobody is queueing. Otherwise the
 *     request joins a first-come queue with a *claim*, and is woken when the claim is granted.
 *
 * Charges leave less room for bulk, but never less than `bulk_least`, so they cannot stop a large
 * request. Three more rules keep requests from waiting for each other for ever:
 *
 *   - Bulk that the queueing requests themselves hold does not count against `bulk_least`.
 *   - Input that has arrived may have to wait for values to be loaded or expanded, as a long get
 *     line does. Its bulk is then *parked*. A claim for such a value does not count parked bulk
 *     against `bulk_least` either.
 *   - Parked bulk, and loaded values that wait to be sent, may be freed only after some other load
 *     has ended. So that load's claim may overtake the claims that wait for this memory.
 *
 * Any thread may call, also under a segment's lock. A claim belongs to one thread. */
#pragma once
#include "base/list.h"

/* There is no limit until this is called. */
void reserve_set_limits(size_t limit, size_t bulk_least);
size_t reserve_limit(void);
/* The most that one claim may ask for. */
size_t reserve_largest_claim(void);
/* All three kinds together, with the threads' advances. */
size_t reserve_used(void);
/* Without those, for statistics. */
size_t reserve_used_exactly(void);
/* What charges and bulk may still take. */
size_t reserve_unused(void);
/* Whether it is over its limit, or a request is queueing. */
bool reserve_is_short(void);
/* How many requests have had to queue so far. */
uint64_t reserve_waits(void);

void reserve_charge_standing(size_t bytes);
void reserve_release_standing(size_t bytes);
void reserve_charge(size_t bytes);
void reserve_release(size_t bytes);

/* Starts zeroed, and may be used again after reserve_end_claim. */
struct reserve_claim {
    struct list link;
    struct reserve_inbox *inbox; /* NULL unless it is waiting */
    size_t wanted, held;
    bool for_reply;
    size_t granted; /* bulk that has been set aside for it, and not taken yet */
    void (*on_granted)(struct reserve_claim *claim);
};

/* Takes bulk, first from what `claim` has been granted. `claim` may be NULL. */
bool reserve_take(size_t bytes, struct reserve_claim *claim);
/* Takes bulk that cannot wait, because the memory is small or is in use already. */
void reserve_take_anyway(size_t bytes);
void reserve_give_back(size_t bytes);

/* Queues for `wanted` bytes of bulk. `held` is the bulk that the request keeps while it waits.
 * `on_granted` is called later, from this thread's reserve_deliver. */
void reserve_wait(struct reserve_claim *claim, size_t wanted, size_t held,
                  void (*on_granted)(struct reserve_claim *claim));
/* The same, for a value that is to be loaded or expanded. */
void reserve_wait_for_reply(struct reserve_claim *claim, size_t wanted,
                            void (*on_granted)(struct reserve_claim *claim));
/* Says how much of the caller's bulk is parked, in place of what it said before. */
void reserve_park(size_t before, size_t bytes);
/* The same, for the bytes of loaded values, and of hits behind them, that wait in the caller's
 * replies. */
void reserve_count_unsent_loaded(size_t before, size_t bytes);
/* Whether `bytes` more may wait unsent. All connections together may hold half of the limit. If the
 * limit then falls, say from 100 to 60, they may hold 20 too many. A claim for a reply does not
 * count those against `bulk_least`, so bulk may pass it by that much until they are sent. */
bool reserve_may_keep_unsent(size_t bytes);
/* For a request that may not wait: grants it bulk, whether or not there is room. */
void reserve_grant_at_once(struct reserve_claim *claim, size_t bytes);
static inline bool reserve_is_waiting(const struct reserve_claim *claim) {
    return claim->inbox != NULL;
}
/* Leaves the queue, and gives back what was granted and not taken. Harmless on an unused claim. */
void reserve_end_claim(struct reserve_claim *claim);

/* Where one thread's granted claims wait until it calls reserve_deliver. */
struct reserve_inbox {
    struct list granted;
    bool announced;
    /* Runs on any thread, under the queue's lock, and not again before reserve_deliver. */
    void (*announce)(struct reserve_inbox *inbox);
    /* Has the stores give way for what the reserve holds. May be NULL. */
    void (*make_room)(struct reserve_inbox *inbox);
};
/* Each thread that may wait calls this once. */
void reserve_open_inbox(struct reserve_inbox *inbox, void (*announce)(struct reserve_inbox *));
/* For bulk that is taken outside a request, before it is filled: the pages of the stores must go
 * before these come. The caller holds no lock, and is outside any epoch. */
void reserve_make_room(void);
void reserve_deliver(struct reserve_inbox *inbox);

/* Lets this thread keep a little of what it releases, as an *advance* on its next requests, so that
 * most requests write no counter that threads share. It must then return its advances now and then,
 * and before it ends. */
void reserve_allow_advances(void);
void reserve_return_advances(void);
