#include "memory/reserve.h"

#include <pthread.h>

#include "memory/epoch.h"

static _Atomic size_t limit = SIZE_MAX;
static _Atomic size_t bulk_least = SIZE_MAX;
static _Atomic size_t queue_length;
static _Atomic uint64_t waits;

static _Alignas(CACHE_LINE) _Atomic size_t charged;
static _Atomic size_t standing;
static _Atomic size_t bulk;
static _Atomic size_t parked;        /* of the bulk */
static _Atomic size_t unsent_loaded; /* bulk, unless a store has those values too */
/* How many unsent bytes were let in: half of the limit, or more for a while after it falls. */
static _Atomic size_t unsent_allowance;

/* The lock guards the queue, the claims in it, and every inbox. */
static _Alignas(CACHE_LINE) pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct list queue = {&queue, &queue};
static size_t held_by_queue;
static _Thread_local struct reserve_inbox *own_inbox;

/* What one thread has drawn from each counter ahead of need. Only that thread writes here. */
struct advance {
    _Alignas(CACHE_LINE) _Atomic size_t charged, bulk;
};
static struct advance advances[EPOCH_THREADS_MOST];
static _Atomic size_t advance_count;
static _Thread_local struct advance *own_advance;

/* Returns whether the thread's advance covered that many bytes. */
static bool spend(_Atomic size_t *advance, size_t bytes) {
    size_t left = LOAD_RELAXED(advance);
    if (left < bytes)
        return false;
    STORE_RELAXED(advance, left - bytes);
    return true;
}

/* Returns whether the thread keeps those bytes as an advance, for its next request. */
static bool keep(_Atomic size_t *advance, size_t bytes, size_t most) {
    size_t total = LOAD_RELAXED(advance) + bytes;
    if (total > most || LOAD_RELAXED(&queue_length))
        return false;
    STORE_RELAXED(advance, total);
    return true;
}

size_t reserve_limit(void) {
    return LOAD_RELAXED(&limit);
}

size_t reserve_largest_claim(void) {
    return max_u64(reserve_limit(), LOAD_RELAXED(&bulk_least));
}

size_t reserve_used(void) {
    return LOAD_RELAXED(&standing) + LOAD_RELAXED(&charged) + LOAD_RELAXED(&bulk);
}

size_t reserve_used_exactly(void) {
    size_t advanced = 0;
    for (size_t i = 0; i < advance_count; i++)
        advanced += LOAD_RELAXED(&advances[i].charged) + LOAD_RELAXED(&advances[i].bulk);
    size_t used = reserve_used();
    return used - min_u64(advanced, used);
}

size_t reserve_unused(void) {
    size_t most = reserve_limit();
    return most - min_u64(LOAD_RELAXED(&charged) + LOAD_RELAXED(&bulk), most);
}

bool reserve_is_short(void) {
    return LOAD_RELAXED(&queue_length) ||
           LOAD_RELAXED(&charged) + LOAD_RELAXED(&bulk) > reserve_limit();
}

uint64_t reserve_waits(void) {
    return LOAD_RELAXED(&waits);
}

/* Whether `bytes` may be added to that `total` of bulk. `exempt` is the part of the total that does
 * not count against bulk_least. */
static bool has_room(size_t bytes, size_t total, size_t exempt) {
    size_t most = limit;
    size_t room = most - min_u64(charged, most);
    size_t in_use = total - min_u64(exempt, total);
    bool alone = in_use == 0 && bytes <= reserve_largest_claim();
    return total + bytes <= room || in_use + bytes <= bulk_least || alone;
}

static bool add_bulk(size_t bytes, size_t exempt) {
    size_t before = bulk;
    while (has_room(bytes, before, exempt))
        if (atomic_compare_exchange_weak(&bulk, &before, before + bytes))
            return true;
    return false;
}

static void leave_queue(struct reserve_claim *claim) {
    list_remove(&claim->link);
    held_by_queue -= claim->held;
    queue_length--;
    claim->wanted = 0;
}

/* The limit may have fallen since the claim began to wait. */
static size_t bytes_to_grant(const struct reserve_claim *claim) {
    return min_u64(claim->wanted, reserve_largest_claim());
}

/* Unsent values that were let in under a higher limit, and would not be now. */
static size_t unsent_from_before(void) {
    size_t let_in = min_u64(unsent_loaded, unsent_allowance);
    return let_in - min_u64(limit / 2, let_in);
}

/* Returns false if there is no room. */
static bool grant(struct reserve_claim *claim) {
    size_t bytes = bytes_to_grant(claim);
    if (!add_bulk(bytes, held_by_queue + (claim->for_reply ? parked + unsent_from_before() : 0)))
        return false;
    leave_queue(claim);
    claim->granted = bytes;
    struct reserve_inbox *inbox = claim->inbox;
    list_append(&inbox->granted, &claim->link);
    if (!inbox->announced)
        inbox->announce(inbox);
    inbox->announced = true;
    return true;
}

/* Whether the bulk that is waiting for replies is enough to keep this claim out. */
static bool depends_on_replies(const struct reserve_claim *claim) {
    size_t waiting = held_by_queue + parked + unsent_loaded;
    return !claim->for_reply && !has_room(bytes_to_grant(claim), waiting, held_by_queue);
}

/* With the lock. */
static void grant_in_order(void) {
    bool only_replies = false;
    LIST_EACH (node, &queue) {
        struct reserve_claim *claim = CONTAINER_OF(node, struct reserve_claim, link);
        if ((only_replies && !claim->for_reply) || grant(claim))
            continue;
        if (!depends_on_replies(claim))
            return;
        only_replies = true;
    }
}

/* No wake-up is lost. A waiter first joins the queue and then looks for room; the caller first
 * makes room and then looks at the queue. So at least one of the two sees what the other did. */
static void wake_waiters(void) {
    if (LIKELY(!queue_length))
        return;
    pthread_mutex_lock(&lock);
    grant_in_order();
    pthread_mutex_unlock(&lock);
}

void reserve_set_limits(size_t new_limit, size_t new_bulk_least) {
    unsent_allowance = max_u64(new_limit / 2, min_u64(unsent_allowance, unsent_loaded));
    limit = new_limit;
    bulk_least = new_bulk_least;
    wake_waiters();
}

void reserve_charge_standing(size_t bytes) {
    standing += bytes;
}

void reserve_release_standing(size_t bytes) {
    standing -= bytes;
}

void reserve_charge(size_t bytes) {
    if (!own_advance || !spend(&own_advance->charged, bytes))
        charged += bytes;
}

void reserve_release(size_t bytes) {
    if (own_advance && keep(&own_advance->charged, bytes, epoch_batch_bytes() / 4))
        return;
    charged -= bytes;
    wake_waiters();
}

bool reserve_take(size_t bytes, struct reserve_claim *claim) {
    if (own_advance && !LOAD_RELAXED(&queue_length) && spend(&own_advance->bulk, bytes))
        return true;
    size_t granted = claim && !reserve_is_waiting(claim) ? claim->granted : 0;
    size_t paid = min_u64(bytes, granted);
    if (paid < bytes && (LOAD_RELAXED(&queue_length) || !add_bulk(bytes - paid, 0)))
        return false;
    if (paid)
        claim->granted -= paid;
    return true;
}

void reserve_take_anyway(size_t bytes) {
    if (!own_advance || !spend(&own_advance->bulk, bytes))
        bulk += bytes;
}

void reserve_give_back(size_t bytes) {
    if (own_advance && keep(&own_advance->bulk, bytes, epoch_batch_bytes()))
        return;
    bulk -= bytes;
    wake_waiters();
}

void reserve_allow_advances(void) {
    size_t number = epoch_thread_number();
    size_t count = advance_count;
    while (count <= number && !atomic_compare_exchange_weak(&advance_count, &count, number + 1)) {
    }
    own_advance = &advances[number];
}

void reserve_return_advances(void) {
    if (!own_advance || (!own_advance->charged && !own_advance->bulk))
        return;
    charged -= atomic_exchange(&own_advance->charged, 0);
    bulk -= atomic_exchange(&own_advance->bulk, 0);
    wake_waiters();
}

static void join_queue(struct reserve_claim *claim, struct reserve_claim terms) {
    INVARIANT(own_inbox && terms.wanted);
    reserve_end_claim(claim);
    reserve_return_advances();
    *claim = terms;
    claim->inbox = own_inbox;
    pthread_mutex_lock(&lock);
    list_append(&queue, &claim->link);
    held_by_queue += claim->held;
    queue_length++;
    waits++;
    grant_in_order();
    pthread_mutex_unlock(&lock);
}

void reserve_wait(struct reserve_claim *claim, size_t wanted, size_t held,
                  void (*on_granted)(struct reserve_claim *)) {
    join_queue(claim,
               (struct reserve_claim){.wanted = wanted, .held = held, .on_granted = on_granted});
}

void reserve_wait_for_reply(struct reserve_claim *claim, size_t wanted,
                            void (*on_granted)(struct reserve_claim *)) {
    join_queue(claim, (struct reserve_claim){
                          .wanted = wanted, .for_reply = true, .on_granted = on_granted});
}

static void replace_part(_Atomic size_t *total, size_t before, size_t bytes) {
    if (bytes == before)
        return;
    *total += bytes - before;
    wake_waiters();
}

void reserve_park(size_t before, size_t bytes) {
    replace_part(&parked, before, bytes);
}

void reserve_count_unsent_loaded(size_t before, size_t bytes) {
    replace_part(&unsent_loaded, before, bytes);
}

bool reserve_may_keep_unsent(size_t bytes) {
    return unsent_loaded + bytes <= limit / 2;
}

void reserve_grant_at_once(struct reserve_claim *claim, size_t bytes) {
    INVARIANT(!reserve_is_waiting(claim));
    reserve_take_anyway(bytes);
    claim->granted += bytes;
}

void reserve_end_claim(struct reserve_claim *claim) {
    if (UNLIKELY(reserve_is_waiting(claim))) {
        pthread_mutex_lock(&lock);
        if (claim->wanted)
            leave_queue(claim);
        else
            list_remove(&claim->link);
        claim->inbox = NULL;
        grant_in_order();
        pthread_mutex_unlock(&lock);
    }
    if (UNLIKELY(claim->granted)) {
        reserve_give_back(claim->granted);
        claim->granted = 0;
    }
}

void reserve_open_inbox(struct reserve_inbox *inbox, void (*announce)(struct reserve_inbox *)) {
    *inbox = (struct reserve_inbox){.announce = announce};
    list_init(&inbox->granted);
    own_inbox = inbox;
}

static struct reserve_claim *next_granted(struct reserve_inbox *inbox) {
    pthread_mutex_lock(&lock);
    struct list *node = list_pop(&inbox->granted);
    inbox->announced = node != NULL;
    pthread_mutex_unlock(&lock);
    return node ? CONTAINER_OF(node, struct reserve_claim, link) : NULL;
}

void reserve_deliver(struct reserve_inbox *inbox) {
    for (struct reserve_claim *claim; (claim = next_granted(inbox));) {
        claim->inbox = NULL;
        claim->on_granted(claim);
    }
}

void reserve_make_room(void) {
    if (own_inbox && own_inbox->make_room)
        own_inbox->make_room(own_inbox);
}
