#include "store/loops.h"

enum {
    BUCKETS_SAMPLED = 2,
    /* In a loop the keys that miss have been seen before, which those of a scan have not. Each that
     * has adds one to the evidence, and each that has not takes away several. */
    EVIDENCE_NEEDED = 64,
    EVIDENCE_AGAINST = 6,
    ROUNDS_LEAST = 2, /* that a key has been seen in, to count as part of the loop */
    SIMILAR_USES = 3, /* times; the keys of one loop are used about equally often */
    KEEP_ONE_IN = 24, /* of the misses that follow no hit */
};

/* Items keep no order of use, so these are the extremes of a sample. Items that are young, or were
 * just read, are left out. */
struct sample {
    uint32_t earliest, latest;
};

static int64_t last_use(const struct segment *segment, uint32_t reference) {
    return usage_moment(LOAD_RELAXED(&segment_item(segment, reference)->usage), segment->now);
}

static unsigned uses_of(const struct segment *segment, uint32_t reference) {
    uint64_t hash = segment_hash(segment, segment_item(segment, reference));
    return sketch_frequency(&segment->policy.sketch, hash);
}

static bool may_evict(const struct segment *segment, uint32_t reference) {
    return reference && reference != segment->fresh &&
           min_age_of(segment, segment_item(segment, reference)) != AGE_YOUNG;
}

/* A hot key that is no part of the loop has always just been read, so such items are spared. */
static bool was_just_read(const struct segment *segment, uint32_t reference) {
    return item_has(segment_item(segment, reference), USAGE_FETCHED) &&
           segment->now - last_use(segment, reference) < LOOP_TIME_LEAST / 2;
}

static struct sample take_sample(const struct segment *segment) {
    const struct index *index = LOAD_RELAXED(&segment->index);
    struct sample sample = {NO_ITEM, NO_ITEM};
    uint64_t random = segment->next_cas;
    for (unsigned i = 0; i < BUCKETS_SAMPLED; i++) {
        const struct bucket *bucket = index_bucket(index, index_home(index, random_next(&random)));
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++) {
            uint32_t reference = LOAD_RELAXED(&bucket->references[slot]);
            if (!may_evict(segment, reference) || was_just_read(segment, reference))
                continue;
            int64_t used = last_use(segment, reference);
            if (!sample.earliest || used < last_use(segment, sample.earliest))
                sample.earliest = reference;
            if (!sample.latest || used > last_use(segment, sample.latest))
                sample.latest = reference;
        }
    }
    return sample;
}

/* Returns whether there is enough. */
static bool weigh_evidence(struct policy_state *policy, unsigned rounds) {
    if (rounds < ROUNDS_LEAST)
        policy->loop_evidence -= min_u64(policy->loop_evidence, EVIDENCE_AGAINST);
    else if (policy->loop_evidence < 2 * EVIDENCE_NEEDED)
        policy->loop_evidence++;
    return policy->loop_evidence >= EVIDENCE_NEEDED;
}

/* The item hit last, if that was since the previous call; or else NO_ITEM. */
static uint32_t take_last_hit(struct segment *segment) {
    uint64_t hash = atomic_exchange_explicit(&segment->policy.last_hit, 0, memory_order_relaxed);
    struct index_search search = index_search(LOAD_RELAXED(&segment->index), hash);
    for (_Atomic uint32_t *slot; hash && (slot = index_next(&search));)
        if (segment_hash(segment, segment_item(segment, LOAD_RELAXED(slot))) == hash)
            return LOAD_RELAXED(slot);
    return NO_ITEM;
}

static bool may_make_way(const struct segment *segment, uint32_t reference, unsigned rounds) {
    return may_evict(segment, reference) && uses_of(segment, reference) <= SIMILAR_USES * rounds;
}

struct loop_choice loops_choose(struct segment *segment, uint32_t head) {
    unsigned rounds = uses_of(segment, head);
    if (!weigh_evidence(&segment->policy, rounds) || !segment->store->settings.min_age)
        return (struct loop_choice){NO_ITEM, false};
    struct sample sample = take_sample(segment);
    if (!sample.latest ||
        last_use(segment, sample.latest) - last_use(segment, sample.earliest) < LOOP_TIME_LEAST)
        return (struct loop_choice){NO_ITEM, false};
    /* What is left from before the loop goes first. */
    if (SIMILAR_USES * uses_of(segment, sample.earliest) < rounds)
        return (struct loop_choice){sample.earliest, true};
    uint32_t last_hit = take_last_hit(segment);
    if (may_make_way(segment, last_hit, rounds))
        return (struct loop_choice){last_hit, true};
    uint64_t random = ~segment->next_cas;
    if (may_evict(segment, head) && !was_just_read(segment, head))
        return (struct loop_choice){head, random_next(&random) % KEEP_ONE_IN == 0};
    bool latest_may_go = may_make_way(segment, sample.latest, rounds);
    return (struct loop_choice){latest_may_go ? sample.latest : NO_ITEM, false};
}
