#include "store/policy.h"

#include "store/loops.h"
#include "store/segment_space.h"

#define WINDOW_NEAR_LRU 0.75F
#define PROTECTED_SHARE 0.80
#define WINDOW_SLACK 0.02 /* a window this close to its share has reached it */

enum {
    SECOND_CHANCES = 32, /* for each queue and write, which bounds a write's work */
    LRU_SECOND_CHANCES = 256,
    SKIPS = 32,            /* young items passed over in one queue, before the next is tried */
    MOVES_FOR_A_WRITE = 2, /* out of the window, which so shrinks by one */
    SIMILAR_WEIGHT = 4,    /* times */
};

/* How much one write may move in search of an item to evict. */
struct budget {
    unsigned chances[QUEUES];
    bool gives_reprieves; /* see is_reprieved */
    struct eviction_search *search;
};

/* An item that may be moved or evicted. */
struct pick {
    uint32_t reference;
    struct item *item;
    uint64_t hash;
};

static uint64_t weight_of(const struct segment *segment, enum queue_name name) {
    const struct queue *queue = &segment->blocks.queues[name];
    return segment->store->counts_entries ? queue->count : queue->bytes;
}

static uint64_t total_weight(const struct segment *segment) {
    return segment->store->counts_entries ? segment_count(segment) : segment_bytes(segment);
}

bool policy_rewards_first_read(const struct store *store) {
    return store->policy != POLICY_TINYLFU || space_plentiful(store) ||
           LOAD_RELAXED(&store->shadow.window_share) > WINDOW_NEAR_LRU;
}

enum queue_name policy_welcome(struct segment *segment, uint64_t hash) {
    if (segment->store->policy != POLICY_TINYLFU)
        return QUEUE_PROBATION;
    sketch_increment(&segment->policy.sketch, hash);
    /* While nothing is near being evicted, the window would only cost a copy. */
    return space_plentiful(segment->store) ? QUEUE_PROBATION : QUEUE_WINDOW;
}

static double window_share(const struct segment *segment) {
    return LOAD_RELAXED(&segment->store->shadow.window_share);
}

static double share_held(const struct segment *segment, enum queue_name name) {
    uint64_t capacity = max_u64(segment->policy.capacity, total_weight(segment));
    return (double)weight_of(segment, name) / (double)max_u64(capacity, 1);
}

static bool exceeds(const struct segment *segment, enum queue_name name, double share) {
    return (double)weight_of(segment, name) >
           share * (double)max_u64(segment->policy.capacity, total_weight(segment));
}

static bool window_overflows(const struct segment *segment) {
    return segment->store->policy == POLICY_TINYLFU &&
           exceeds(segment, QUEUE_WINDOW, window_share(segment));
}

/* Whether the window's share is above 75% and the window has not yet grown to it. Items in use then
 * move to the window, because the other queues are shrinking and would evict even the most popular.
 */
static bool window_takes_over(const struct segment *segment) {
    double share = window_share(segment);
    return share > WINDOW_NEAR_LRU && !exceeds(segment, QUEUE_WINDOW, share - WINDOW_SLACK);
}

static struct pick pick_item(struct segment *segment, uint32_t reference) {
    struct item *item = segment_item(segment, reference);
    return (struct pick){reference, item, segment_hash(segment, item)};
}

static bool pick_head(struct segment *segment, enum queue_name name, struct pick *pick) {
    uint32_t reference = blocks_head(&segment->blocks, name);
    if (reference)
        *pick = pick_item(segment, reference);
    return reference != NO_ITEM;
}

/* Clears the reference bit and counts it. Returns whether it was set. */
static bool consume(struct segment *segment, const struct pick *pick) {
    if (!item_has(pick->item, USAGE_REFERENCED))
        return false;
    atomic_fetch_and_explicit(&pick->item->usage, ~(uint32_t)USAGE_REFERENCED,
                              memory_order_relaxed);
    if (segment->store->policy == POLICY_TINYLFU)
        sketch_increment(&segment->policy.sketch, pick->hash);
    return true;
}

static bool move(struct segment *segment, const struct pick *pick, enum queue_name to) {
    enum queue_name from = blocks_queue_of(&segment->blocks, pick->reference);
    if (from == to)
        segment->policy.rotations++;
    else if (to != QUEUE_PROBATION)
        segment->policy.promotions++;
    else
        segment->policy.demotions++;
    return segment_move(segment, pick->reference, pick->hash, to);
}

/* A hit on a small item is worth as much as one on a large item, and takes less room. So an item
 * that has been read may get a *reprieve*: another trip through its queue. Its chance falls from 1
 * to 0 as its size rises to twice the mean, so one a fifth of the mean makes up to ten trips.
 *
 * The window gives no reprieves, so that a store that is all window behaves as LRU does. Half of a
 * write's chances are kept for items that are in use. */
static bool is_reprieved(const struct segment *segment, enum queue_name name,
                         const struct budget *budget, const struct pick *pick) {
    if (!budget->gives_reprieves || name == QUEUE_WINDOW || !item_has(pick->item, USAGE_FETCHED) ||
        budget->chances[name] <= SECOND_CHANCES / 2)
        return false;
    uint64_t twice_the_mean = 2 * segment_bytes(segment) / segment_count(segment);
    /* The reference changes with each trip, so there is one draw for each. */
    uint32_t random = (uint32_t)hash_remix(pick->hash ^ pick->reference);
    uint32_t draw = hash_reduce(random, (uint32_t)twice_the_mean);
    return draw >= item_footprint(pick->item);
}

/* Finds the first item of a queue that is neither referenced nor reprieved. Referenced items before
 * it move to `reward`. When the chances are used up, any item will do, except the one last written.
 */
static bool pick_unused(struct segment *segment, enum queue_name name, enum queue_name reward,
                        struct budget *budget, struct pick *pick) {
    unsigned *chances = &budget->chances[name];
    while (pick_head(segment, name, pick)) {
        if (pick->reference == segment->fresh) {
            if (segment->blocks.queues[name].count == 1 || !move(segment, pick, name))
                return false;
            continue;
        }
        bool in_use = *chances && consume(segment, pick);
        if (!in_use && !is_reprieved(segment, name, budget, pick))
            return true;
        if (!move(segment, pick, in_use ? reward : name))
            return true;
        --*chances;
    }
    return false;
}

static bool is_young(const struct segment *segment, const struct item *item) {
    /* For most victims the serial number settles it, without the clock. */
    return item_serial(item) >= LOAD_RELAXED(&segment->store->history.young_from) &&
           min_age_of(segment, item) == AGE_YOUNG;
}

static bool holds_evictable(const struct segment *segment, enum queue_name name) {
    const struct blocks *blocks = &segment->blocks;
    for (uint32_t number = blocks->queues[name].first; number;
         number = blocks->table[number].next) {
        struct block_walk walk = blocks_walk(blocks, number);
        for (uint32_t reference; (reference = blocks_step(&walk));)
            if (reference != segment->fresh && !is_young(segment, segment_item(segment, reference)))
                return true;
    }
    return false;
}

/* As pick_unused, but young items go to the end of the queue. */
static bool pick_evictable(struct segment *segment, enum queue_name name, enum queue_name reward,
                           struct budget *budget, struct pick *pick) {
    uint64_t count = segment->blocks.queues[name].count;
    uint64_t skips = min_u64(count, SKIPS);
    enum eviction_effort effort = budget->search->effort;
    if (UNLIKELY(effort == EFFORT_THOROUGH)) {
        bool *all_young = &budget->search->all_young[name];
        *all_young = *all_young || !holds_evictable(segment, name);
        skips = *all_young ? 0 : count;
    }
    for (; pick_unused(segment, name, reward, budget, pick); skips--) {
        if (LIKELY(!is_young(segment, pick->item)) || effort == EFFORT_EVEN_YOUNG)
            return true;
        if (!skips || !move(segment, pick, name))
            return false;
    }
    return false;
}

static bool pick_victim(struct segment *segment, struct budget *budget, struct pick *victim) {
    if (segment->store->policy != POLICY_TINYLFU) {
        /* The other queues hold something only if the policy has been changed. */
        return pick_evictable(segment, QUEUE_WINDOW, QUEUE_PROBATION, budget, victim) ||
               pick_evictable(segment, QUEUE_PROTECTED, QUEUE_PROBATION, budget, victim) ||
               pick_evictable(segment, QUEUE_PROBATION, QUEUE_PROBATION, budget, victim);
    }
    enum queue_name reward = window_takes_over(segment) ? QUEUE_WINDOW : QUEUE_PROTECTED;
    return pick_evictable(segment, QUEUE_PROBATION, reward, budget, victim) ||
           pick_evictable(segment, QUEUE_PROTECTED, reward, budget, victim);
}

static void evict(struct segment *segment, const struct pick *pick, enum departure departure,
                  enum entry_change cause) {
    struct shadow *shadow = &segment->store->shadow;
    uint32_t size = (uint32_t)item_footprint(pick->item);
    if (UNLIKELY(shadow_samples(shadow, pick->hash, size)))
        shadow_note_eviction(shadow, pick->hash, size, departure);
    segment_remove(segment, pick->reference, pick->hash, cause);
}

static bool evict_victim(struct segment *segment, struct budget *budget, enum entry_change cause) {
    struct pick victim;
    if (!pick_victim(segment, budget, &victim) &&
        !pick_evictable(segment, QUEUE_WINDOW, QUEUE_WINDOW, budget, &victim))
        return false;
    evict(segment, &victim, LEFT_MAIN, cause);
    return true;
}

static uint64_t weight_of_item(const struct segment *segment, const struct pick *pick) {
    return segment->store->counts_entries ? 1 : item_footprint(pick->item);
}

/* Whether a client wrote it unasked, and nobody has read it yet. */
static bool awaits_first_read(const struct item *item) {
    return item_has(item, USAGE_PUSHED) && !item_has(item, USAGE_FETCHED | USAGE_VALUED);
}

/* A client that writes a key unasked expects to read it soon. So such a key beats a victim that was
 * never read, unless that was asked for and is much smaller. */
static bool outranks_unread(const struct segment *segment, const struct pick *candidate,
                            const struct pick *victim) {
    if (item_has(victim->item, USAGE_FETCHED | USAGE_VALUED | USAGE_REFERENCED))
        return false;
    return item_has(victim->item, USAGE_PUSHED) ||
           weight_of_item(segment, candidate) <= SIMILAR_WEIGHT * weight_of_item(segment, victim);
}

/* The one used more often wins, each count divided by the square root of its weight: dividing by
 * the weight itself loses hits in small caches, where the counts are rough. A tie keeps the victim:
 * that is what holds part of a loop longer than the cache. A key that awaits its first read counts
 * as used once more. */
static bool admits(const struct segment *segment, const struct pick *candidate,
                   const struct pick *victim) {
    bool pushed = awaits_first_read(candidate->item);
    if (pushed && outranks_unread(segment, candidate, victim))
        return true;
    const struct sketch *sketch = &segment->policy.sketch;
    uint64_t ours = sketch_frequency(sketch, candidate->hash) + pushed;
    uint64_t theirs = sketch_frequency(sketch, victim->hash);
    return ours * ours * weight_of_item(segment, victim) >
           theirs * theirs * weight_of_item(segment, candidate);
}

/* A large value that nobody has read must not get in by beating one small victim. It is admitted
 * with a chance of 4 times the victim's weight over its own, so on average it must beat victims
 * worth a quarter of its weight. */
static bool has_won_enough(const struct segment *segment, const struct pick *candidate,
                           const struct pick *victim) {
    return !awaits_first_read(candidate->item) ||
           hash_remix(victim->hash) % weight_of_item(segment, candidate) <
               SIMILAR_WEIGHT * weight_of_item(segment, victim);
}

/* Evicts one of the two. Returns whether the candidate is to leave the window for probation. */
static bool duel(struct segment *segment, const struct pick *candidate, struct budget *budget) {
    struct pick victim;
    bool opposed = pick_victim(segment, budget, &victim);
    if (opposed && admits(segment, candidate, &victim)) {
        if (awaits_first_read(candidate->item))
            shadow_note_overstay(&segment->store->shadow, candidate->hash);
        bool admitted = has_won_enough(segment, candidate, &victim);
        evict(segment, &victim, LEFT_MAIN, REMOVED_SIZE);
        return admitted;
    }
    /* A small victim at the head would otherwise turn away every larger candidate. */
    if (opposed && 2 * weight_of_item(segment, &victim) < weight_of_item(segment, candidate))
        move(segment, &victim, QUEUE_PROBATION);
    evict(segment, candidate, LEFT_WINDOW, REMOVED_SIZE);
    return false;
}

/* Returns false if no item is due to leave the window. While its head is young the window stays
 * above its share, and the other queues make the room. */
static bool evict_by_duel(struct segment *segment, struct budget *budget) {
    struct pick candidate;
    if (!window_overflows(segment) ||
        !pick_unused(segment, QUEUE_WINDOW, QUEUE_WINDOW, budget, &candidate) ||
        is_young(segment, candidate.item))
        return false;
    if (duel(segment, &candidate, budget))
        move(segment, &candidate, QUEUE_PROBATION);
    return true;
}

/* Returns false if the traffic is no loop, or no item was found. */
static bool evict_for_loop(struct segment *segment) {
    if (LIKELY(!LOAD_RELAXED(&segment->store->shadow.looping)))
        return false;
    uint32_t head = blocks_head(&segment->blocks, QUEUE_WINDOW);
    if (!head)
        return false;
    struct loop_choice choice = loops_choose(segment, head);
    if (!choice.victim)
        return false;
    struct pick victim = pick_item(segment, choice.victim);
    evict(segment, &victim, LEFT_MAIN, REMOVED_SIZE);
    if (choice.keeps_write && segment->fresh &&
        blocks_queue_of(&segment->blocks, segment->fresh) == QUEUE_WINDOW) {
        struct pick write = pick_item(segment, segment->fresh);
        move(segment, &write, QUEUE_PROBATION);
    }
    return true;
}

/* A large value that nobody has read would cost too much room if it were let in by luck. */
static bool may_skip_duel(const struct segment *segment, const struct item *item) {
    return min_age_of(segment, item) == AGE_OLD &&
           !(awaits_first_read(item) && item_footprint(item) >= BLOCK_SIZE);
}

/* Moves the head of a window that is too large to probation, without a duel. Items stop being young
 * in bursts, so those that have only just done so are left to wait for theirs. Returns whether it
 * moved anything. */
static bool shrink_window(struct segment *segment, struct budget *budget) {
    if (!segment->blocks.queues[QUEUE_WINDOW].count || !window_overflows(segment) ||
        !may_skip_duel(segment, segment_item(segment, blocks_head(&segment->blocks, QUEUE_WINDOW))))
        return false;
    struct pick head;
    if (pick_unused(segment, QUEUE_WINDOW, QUEUE_WINDOW, budget, &head) &&
        may_skip_duel(segment, head.item))
        move(segment, &head, QUEUE_PROBATION);
    return true;
}

static void drain_protected(struct segment *segment, struct budget *budget) {
    if (!segment->blocks.queues[QUEUE_PROTECTED].count || window_takes_over(segment))
        return;
    /* Young items may hold the window above its share. */
    double window =
        window_overflows(segment) ? share_held(segment, QUEUE_WINDOW) : window_share(segment);
    double share = PROTECTED_SHARE * (1 - window);
    struct pick pick;
    for (unsigned moves = 0; moves < 2 * SECOND_CHANCES && exceeds(segment, QUEUE_PROTECTED, share);
         moves++)
        if (!pick_unused(segment, QUEUE_PROTECTED, QUEUE_PROTECTED, budget, &pick) ||
            !move(segment, &pick, QUEUE_PROBATION))
            return;
}

static struct budget budget_for(const struct segment *segment, struct eviction_search *search) {
    unsigned each = segment->store->policy == POLICY_LRU ? LRU_SECOND_CHANCES : SECOND_CHANCES;
    return (struct budget){.chances = {each, each, each}, .search = search};
}

/* Whether the item just written is large, and the window is over its share. The segment then
 * overdraws, so that the room comes from other segments' windows, and not from its own other queues
 * without a duel. */
static bool leaves_room_to_others(const struct segment *segment) {
    return segment->fresh && item_footprint(segment_item(segment, segment->fresh)) >= BLOCK_SIZE &&
           window_overflows(segment);
}

enum room { ROOM_MADE, ROOM_MADE_FOR_LOOP, ROOM_OVERDRAWN };

/* ROOM_MADE_FOR_LOOP means that the last victim was chosen as loops.h says. */
static enum room make_room(struct segment *segment, struct budget *budget) {
    segment->policy.capacity = total_weight(segment);
    if (segment->store->policy == POLICY_TINYLFU)
        drain_protected(segment, budget);
    bool in_loop;
    do {
        in_loop = evict_for_loop(segment);
        if (in_loop || evict_by_duel(segment, budget))
            continue;
        if (leaves_room_to_others(segment) || !evict_victim(segment, budget, REMOVED_SIZE)) {
            space_overdraw(segment);
            return ROOM_OVERDRAWN;
        }
    } while (space_needed(segment));
    return in_loop ? ROOM_MADE_FOR_LOOP : ROOM_MADE;
}

void policy_balance(struct segment *segment) {
    const struct store *store = segment->store;
    if (store->policy == POLICY_NONE)
        return;
    struct eviction_search search = {.effort = EFFORT_QUICK};
    struct budget budget = budget_for(segment, &search);
    budget.gives_reprieves = store->policy == POLICY_TINYLFU && !store->counts_entries;
    bool full = space_needed(segment);
    /* In a loop, the window holds just the misses that are not to be kept. */
    if (full && make_room(segment, &budget) != ROOM_MADE)
        return;
    /* A write that evicted has already taken one item out of the window. */
    for (unsigned moves = full; moves < MOVES_FOR_A_WRITE && shrink_window(segment, &budget);
         moves++)
        if (space_needed(segment) && make_room(segment, &budget) == ROOM_OVERDRAWN)
            return;
}

bool policy_evict(struct segment *segment, enum entry_change cause,
                  struct eviction_search *search) {
    if (segment->store->policy == POLICY_NONE)
        return false;
    enum eviction_effort effort = search->effort;
    struct budget budget = {.search = search};
    if (effort > EFFORT_QUICK)
        return evict_victim(segment, &budget, cause);
    if (!epoch_backlogged())
        budget = budget_for(segment, search);
    if (cause == REMOVED_SIZE && evict_by_duel(segment, &budget))
        return true;
    return effort == EFFORT_QUICK && evict_victim(segment, &budget, cause);
}
