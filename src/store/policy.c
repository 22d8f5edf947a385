#include "store/policy.h"

#include <stdlib.h>

#include "store/segment_space.h"

/* So that what was just written stays a while, whatever its frequency. */
#define WINDOW_LEAST 0.01
#define WINDOW_MOST 0.90
/* Entries of the mean size. Large keys are rejected most, so a step as large as the key at hand
 * would mostly go up. */
#define WINDOW_STEP 4.0
#define PROTECTED_SHARE 0.80

enum {
    ENTRIES_PER_GHOST = 32,
    SECOND_CHANCES = 32, /* for each queue and write, which bounds a write's work */
    LRU_SECOND_CHANCES = 256,
    MOVES_WITH_ROOM = 2,
};

enum ghost_table { GHOST_REJECTED, GHOST_EVICTED };

/* The head of a queue. */
struct pick {
    uint32_t reference;
    struct item *item;
    uint64_t hash;
};

bool policy_resize(struct policy_state *policy, uint64_t entries) {
    uint32_t ghost_count = (uint32_t)(entries / ENTRIES_PER_GHOST + 1);
    uint16_t *ghosts = calloc(2 * (size_t)ghost_count, sizeof *ghosts);
    if (!ghosts || !sketch_resize(&policy->sketch, entries)) {
        free(ghosts);
        return false;
    }
    free(policy->ghosts);
    policy->ghosts = ghosts;
    policy->ghost_count = ghost_count;
    if (policy->window_share < WINDOW_LEAST)
        policy->window_share = WINDOW_LEAST;
    return true;
}

void policy_destroy(struct policy_state *policy) {
    sketch_destroy(&policy->sketch);
    free(policy->ghosts);
}

size_t policy_bytes(const struct policy_state *policy) {
    return sketch_bytes(&policy->sketch) + 2 * sizeof(uint16_t) * policy->ghost_count;
}

static uint16_t *ghost_slot(const struct policy_state *policy, enum ghost_table table,
                            uint64_t hash) {
    return &policy->ghosts[2 * (size_t)hash_reduce((uint32_t)hash, policy->ghost_count) + table];
}

static uint16_t ghost_print(uint64_t hash) {
    return (uint16_t)(hash_remix(hash) >> 48) | 1;
}

static bool ghost_take(struct policy_state *policy, enum ghost_table table, uint64_t hash) {
    uint16_t *slot = ghost_slot(policy, table, hash);
    if (*slot != ghost_print(hash))
        return false;
    *slot = 0;
    return true;
}

static uint64_t weight_of(const struct segment *segment, enum queue_name name) {
    const struct queue *queue = &segment->blocks.queues[name];
    return segment->store->counts_entries ? queue->count : queue->bytes;
}

static uint64_t total_weight(const struct segment *segment) {
    return segment->store->counts_entries ? segment_count(segment) : segment_bytes(segment);
}

enum queue_name policy_welcome(struct segment *segment, uint64_t hash) {
    if (segment->store->policy != POLICY_TINYLFU)
        return QUEUE_PROBATION;
    struct policy_state *policy = &segment->policy;
    int steps = ghost_take(policy, GHOST_REJECTED, hash) - ghost_take(policy, GHOST_EVICTED, hash);
    if (steps) {
        double share =
            policy->window_share + steps * WINDOW_STEP / (double)(segment_count(segment) + 1);
        policy->window_share = share < WINDOW_LEAST  ? WINDOW_LEAST
                               : share > WINDOW_MOST ? WINDOW_MOST
                                                     : share;
    }
    sketch_increment(&policy->sketch, hash);
    /* While nothing is near being evicted, the window would only cost a copy. */
    return space_plentiful(segment->store) ? QUEUE_PROBATION : QUEUE_WINDOW;
}

static bool exceeds(const struct segment *segment, enum queue_name name, double share) {
    return (double)weight_of(segment, name) >
           share * (double)max_u64(segment->policy.capacity, total_weight(segment));
}

static bool pick_head(struct segment *segment, enum queue_name name, struct pick *pick) {
    pick->reference = blocks_head(&segment->blocks, name);
    if (!pick->reference)
        return false;
    pick->item = segment_item(segment, pick->reference);
    pick->hash = segment_hash(segment, pick->item);
    return true;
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
    struct policy_state *policy = &segment->policy;
    (*(from == to              ? &policy->rotations
       : to == QUEUE_PROTECTED ? &policy->promotions
                               : &policy->demotions))++;
    return segment_move(segment, pick->reference, pick->hash, to);
}

/* Finds the first unreferenced item of a queue, moving those before it to `reward`. When the
 * chances are used up, any item will do, except the one last written. */
static bool pick_unused(struct segment *segment, enum queue_name name, enum queue_name reward,
                        unsigned *chances, struct pick *pick) {
    while (pick_head(segment, name, pick)) {
        if (pick->reference == segment->fresh) {
            if (segment->blocks.queues[name].count == 1 || !move(segment, pick, name))
                return false;
        } else if (*chances && consume(segment, pick) && move(segment, pick, reward)) {
            --*chances;
        } else {
            return true;
        }
    }
    return false;
}

static bool pick_victim(struct segment *segment, unsigned chances[QUEUES], struct pick *victim) {
    if (segment->store->policy != POLICY_TINYLFU) {
        /* The other queues hold something only if the policy has been changed. */
        return pick_unused(segment, QUEUE_WINDOW, QUEUE_PROBATION, &chances[QUEUE_WINDOW],
                           victim) ||
               pick_unused(segment, QUEUE_PROTECTED, QUEUE_PROBATION, &chances[QUEUE_PROTECTED],
                           victim) ||
               pick_unused(segment, QUEUE_PROBATION, QUEUE_PROBATION, &chances[QUEUE_PROBATION],
                           victim);
    }
    return pick_unused(segment, QUEUE_PROBATION, QUEUE_PROTECTED, &chances[QUEUE_PROBATION],
                       victim) ||
           pick_unused(segment, QUEUE_PROTECTED, QUEUE_PROTECTED, &chances[QUEUE_PROTECTED],
                       victim);
}

static void evict(struct segment *segment, const struct pick *pick, enum ghost_table table,
                  enum entry_change cause) {
    *ghost_slot(&segment->policy, table, pick->hash) = ghost_print(pick->hash);
    segment_remove(segment, pick->reference, pick->hash, cause);
}

static bool evict_victim(struct segment *segment, unsigned chances[QUEUES],
                         enum entry_change cause) {
    struct pick victim;
    if (!pick_victim(segment, chances, &victim) &&
        !pick_unused(segment, QUEUE_WINDOW, QUEUE_WINDOW, &chances[QUEUE_WINDOW], &victim))
        return false;
    evict(segment, &victim, GHOST_EVICTED, cause);
    return true;
}

static uint64_t weight_of_item(const struct segment *segment, const struct pick *pick) {
    return segment->store->counts_entries ? 1 : item_footprint(pick->item);
}

/* The one used more often wins, each count divided by the square root of its weight: dividing by
 * the weight itself loses hits in small caches, where the counts are rough. A tie keeps the victim:
 * that is what holds part of a loop longer than the cache. But a client that writes a key unasked
 * expects to read it soon, so such a key counts as used once more, and beats any victim that was
 * never read. */
static bool admits(const struct segment *segment, const struct pick *candidate,
                   const struct pick *victim) {
    bool pushed = item_has(candidate->item, USAGE_PUSHED);
    if (pushed && !item_has(victim->item, USAGE_FETCHED | USAGE_VALUED | USAGE_REFERENCED))
        return true;
    const struct sketch *sketch = &segment->policy.sketch;
    uint64_t ours = sketch_frequency(sketch, candidate->hash) + pushed;
    uint64_t theirs = sketch_frequency(sketch, victim->hash);
    return ours * ours * weight_of_item(segment, victim) >
           theirs * theirs * weight_of_item(segment, candidate);
}

/* Evicts one of the two. Returns whether the candidate is left. */
static bool duel(struct segment *segment, const struct pick *candidate, unsigned chances[QUEUES]) {
    struct pick victim;
    bool opposed = pick_victim(segment, chances, &victim);
    if (opposed && admits(segment, candidate, &victim)) {
        evict(segment, &victim, GHOST_EVICTED, REMOVED_SIZE);
        return true;
    }
    /* A small victim at the head would otherwise turn away every larger candidate. */
    if (opposed && 2 * weight_of_item(segment, &victim) < weight_of_item(segment, candidate))
        move(segment, &victim, QUEUE_PROBATION);
    evict(segment, candidate, GHOST_REJECTED, REMOVED_SIZE);
    return false;
}

static void drain_window(struct segment *segment, unsigned chances[QUEUES]) {
    struct policy_state *policy = &segment->policy;
    struct pick candidate;
    for (unsigned moves = 0; exceeds(segment, QUEUE_WINDOW, policy->window_share); moves++) {
        bool full = space_needed(segment);
        if (full)
            policy->capacity = total_weight(segment);
        else if (moves >= MOVES_WITH_ROOM)
            return;
        if (!pick_unused(segment, QUEUE_WINDOW, QUEUE_WINDOW, &chances[QUEUE_WINDOW], &candidate))
            return;
        if (full && !duel(segment, &candidate, chances))
            continue;
        if (!move(segment, &candidate, QUEUE_PROBATION))
            return;
    }
}

static void drain_protected(struct segment *segment, unsigned chances[QUEUES]) {
    double share = PROTECTED_SHARE * (1 - segment->policy.window_share);
    struct pick pick;
    for (unsigned moves = 0; moves < 2 * SECOND_CHANCES && exceeds(segment, QUEUE_PROTECTED, share);
         moves++)
        if (!pick_unused(segment, QUEUE_PROTECTED, QUEUE_PROTECTED, &chances[QUEUE_PROTECTED],
                         &pick) ||
            !move(segment, &pick, QUEUE_PROBATION))
            return;
}

static void grant_chances(const struct segment *segment, unsigned chances[QUEUES]) {
    for (enum queue_name name = 0; name < QUEUES; name++)
        chances[name] = segment->store->policy == POLICY_LRU ? LRU_SECOND_CHANCES : SECOND_CHANCES;
}

void policy_balance(struct segment *segment) {
    if (segment->store->policy == POLICY_NONE)
        return;
    unsigned chances[QUEUES];
    grant_chances(segment, chances);
    if (segment->store->policy == POLICY_TINYLFU) {
        drain_protected(segment, chances);
        drain_window(segment, chances);
    }
    while (space_needed(segment) && evict_victim(segment, chances, REMOVED_SIZE)) {
    }
}

bool policy_evict(struct segment *segment, enum entry_change cause) {
    if (segment->store->policy == POLICY_NONE)
        return false;
    unsigned chances[QUEUES] = {0};
    if (!epoch_backlogged())
        grant_chances(segment, chances);
    return evict_victim(segment, chances, cause);
}
