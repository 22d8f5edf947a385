#include "validator.h"

#include <stdlib.h>

#include "store/segment_space.h"

#define REQUIRE(condition)                                                                         \
    do {                                                                                           \
        if (!(condition))                                                                          \
            return #condition;                                                                     \
    } while (0)
#define CHECK(call)                                                                                \
    do {                                                                                           \
        const char *broken = (call);                                                               \
        if (broken)                                                                                \
            return broken;                                                                         \
    } while (0)

struct totals {
    uint64_t live, holes, waste, blocks, scheduled;
    bool fresh_seen;
};

static const char *validate_item(struct segment *segment, const struct block *block,
                                 uint32_t reference) {
    const struct item *item = segment_item(segment, reference);
    struct entry entry;
    item_decode(item, segment->now, &entry);
    REQUIRE(entry.key.length > 0 && entry.key.length <= KEY_MAX);
    REQUIRE(entry.size == item_footprint(item) && item_size_for(&entry) == item_size(item));
    REQUIRE((entry.value.blob != NULL) == (value_place(&entry.value) == VALUE_IN_BLOB));
    REQUIRE(!entry.value.blob || (entry.value.blob->stores > 0 &&
                                  entry.value.blob->references >= entry.value.blob->stores));
    if (block->queue == QUEUE_FLUSHED)
        return NULL;
    struct probe probe = store_probe(segment->store, entry.key);
    _Atomic uint32_t *slot;
    REQUIRE(probe.segment == segment);
    REQUIRE(segment_find(&probe, &slot) == item);
    REQUIRE(entry_end(&entry) == CLOCK_NEVER || block->due != CLOCK_NEVER);
    return NULL;
}

static const char *validate_block(struct segment *segment, uint32_t number, struct queue *sum,
                                  struct totals *totals) {
    const struct block *block = &segment->blocks.table[number];
    REQUIRE(BLOCK_HEADER <= block->start && block->start <= block->end && block->end <= BLOCK_SIZE);
    REQUIRE(block->sealed ? block->live > 0 : !block->next);
    uint64_t live = 0;
    struct block_walk walk = blocks_walk(&segment->blocks, number);
    for (uint32_t reference; (reference = blocks_step(&walk));) {
        CHECK(validate_item(segment, block, reference));
        live += item_size(segment_item(segment, reference));
        sum->count++;
        sum->bytes += item_footprint(segment_item(segment, reference));
        totals->fresh_seen |= reference == segment->fresh;
    }
    REQUIRE(walk.offset == block->end && live == block->live);
    totals->live += live;
    totals->holes += block->sealed ? block_holes(block) : 0;
    totals->waste += block->sealed ? BLOCK_SIZE - block->end : 0;
    totals->scheduled += block->due != CLOCK_NEVER;
    totals->blocks++;
    return NULL;
}

static const char *validate_queue(struct segment *segment, enum queue_name name,
                                  struct totals *totals) {
    const struct queue *queue = &segment->blocks.queues[name];
    struct queue sum = {0};
    for (uint32_t number = queue->first; number; number = segment->blocks.table[number].next) {
        REQUIRE(number < segment->blocks.count);
        REQUIRE(segment->blocks.table[number].queue == name &&
                segment->blocks.table[number].previous == sum.last);
        CHECK(validate_block(segment, number, &sum, totals));
        sum.last = number;
    }
    REQUIRE(sum.last == queue->last && sum.count == queue->count && sum.bytes == queue->bytes);
    return NULL;
}

static const char *count_slots(struct segment *segment, uint64_t *passed) {
    struct index *index = segment->index;
    uint64_t count = 0;
    for (uint32_t number = 0; number < index->bucket_count; number++) {
        const struct bucket *bucket = index_bucket(index, number);
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++) {
            uint32_t reference = bucket->references[slot];
            uint64_t hash = reference ? segment_hash(segment, segment_item(segment, reference)) : 0;
            uint8_t tag = reference ? index_tag(hash) : 0;
            REQUIRE((uint8_t)(bucket->tags[slot / 8] >> (slot % 8 * 8)) == tag &&
                    bucket_match(bucket, tag) >> slot & 1);
            if (!reference)
                continue;
            count++;
            uint32_t at = index_home(index, hash);
            for (uint32_t steps = 0; at != number; at = index_after(index, at, tag, steps++))
                passed[at * PASSED_GROUPS + tag % PASSED_GROUPS]++;
        }
    }
    REQUIRE(count == segment_count(segment) && count <= index_capacity(index));
    for (uint32_t i = 0; i < index->bucket_count * PASSED_GROUPS; i++) {
        unsigned counted = bucket_passed(index_bucket(index, i / PASSED_GROUPS), i % PASSED_GROUPS);
        REQUIRE(counted == passed[i] || counted == PASSED_FULL);
    }
    return NULL;
}

static const char *validate_index(struct segment *segment) {
    uint64_t *passed =
        calloc(LOAD_RELAXED(&segment->index)->bucket_count, PASSED_GROUPS * sizeof *passed);
    REQUIRE(passed);
    const char *broken = count_slots(segment, passed);
    free(passed);
    return broken;
}

static const char *validate_wheel(const struct segment *segment, uint64_t scheduled) {
    const struct block *table = segment->blocks.table;
    for (unsigned slot = 0; slot < COUNT_OF(segment->wheel->slots); slot++) {
        uint32_t previous = NO_BLOCK;
        for (uint32_t number = segment->wheel->slots[slot]; number;
             number = table[number].timer_next) {
            REQUIRE(table[number].timer_slot == slot && table[number].timer_previous == previous);
            REQUIRE(table[number].due != CLOCK_NEVER && table[number].queue != QUEUE_FLUSHED);
            previous = number;
            scheduled--;
        }
    }
    REQUIRE(scheduled == 0);
    return NULL;
}

static const char *validate_segment(struct segment *segment) {
    const struct blocks *blocks = &segment->blocks;
    struct totals totals = {0};
    for (enum queue_name name = 0; name < QUEUES; name++)
        CHECK(validate_queue(segment, name, &totals));
    REQUIRE(totals.live == blocks->live && totals.holes == blocks->holes &&
            totals.waste == blocks->waste);
    REQUIRE(!segment->fresh || totals.fresh_seen);
    for (uint32_t number = blocks->first_free; number; number = blocks->table[number].next)
        totals.blocks++;
    REQUIRE(totals.blocks == blocks->count - 1);
    REQUIRE(!segment->store->counts_entries ||
            segment->entry_lease == (int64_t)segment_count(segment));
    CHECK(validate_index(segment));
    return validate_wheel(segment, totals.scheduled);
}

const char *validate_store(struct store *store) {
    int64_t bytes = store->bytes.spare;
    int64_t entries = store->entries.spare;
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        CHECK(validate_segment(store->segments[i]));
        bytes += store->segments[i]->byte_lease;
        entries += store->segments[i]->entry_lease;
    }
    REQUIRE(store->shadow.window_share > 0 && store->shadow.window_share <= 1);
    REQUIRE(store->history.recent_from <= store->history.young_from);
    REQUIRE(bytes == store->bytes.limit && entries == store->entries.limit);
    return NULL;
}
