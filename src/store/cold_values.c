#include "store/cold_values.h"

#include "store/cleaner.h"
#include "store/segment_space.h"

/* Small batches from each segment in turn keep the segments level. */
#define BATCH_BYTES (32 * KIB)

_Static_assert(COLD_WALK_COMPRESSION < (int)BOOKMARKS, "each walk has a bookmark");

struct visit {
    struct segment *segment;
    enum cold_walk walk;
    cold_chooser *choose;
    void *context;
    struct cold_batch *batch;
};

/* Returns the block that has the next items, or NO_BLOCK. */
static uint32_t turn_to_unseen(const struct blocks *blocks, enum queue_name name,
                               struct bookmark *bookmark) {
    while (!bookmark->block || bookmark->offset >= blocks->table[bookmark->block].end) {
        uint32_t next =
            bookmark->block ? blocks->table[bookmark->block].next : blocks->queues[name].first;
        if (!next)
            return NO_BLOCK;
        *bookmark = (struct bookmark){next, 0};
    }
    return bookmark->block;
}

static bool give_second_chance(struct segment *segment, uint32_t reference) {
    struct item *item = segment_item(segment, reference);
    if (!item_has(item, USAGE_REFERENCED) || !item_has(item, USAGE_FETCHED | USAGE_VALUED))
        return false;
    uint64_t hash = segment_hash(segment, item);
    bool counts_uses = segment->store->policy == POLICY_TINYLFU;
    atomic_fetch_and_explicit(&item->usage, ~(uint32_t)USAGE_REFERENCED, memory_order_relaxed);
    if (counts_uses)
        sketch_increment(&segment->policy.sketch, hash);
    return segment_move(segment, reference, hash, counts_uses ? QUEUE_PROTECTED : QUEUE_PROBATION);
}

static enum cold_choice consider(const struct visit *visit, uint32_t reference,
                                 struct entry *entry) {
    struct segment *segment = visit->segment;
    const struct item *item = segment_item(segment, reference);
    item_decode(item, segment->now, entry);
    if (entry->value.on_flash || entry_end(entry) <= segment->now)
        return COLD_PASS;
    entry->young = min_age_of(segment, item) == AGE_YOUNG;
    enum cold_choice choice = visit->choose(visit->context, entry);
    if (choice != COLD_PASS && visit->walk == COLD_WALK_FLASH &&
        give_second_chance(segment, reference))
        return COLD_PASS;
    return choice;
}

/* Stays within one block. Returns whether the bookmark moved. */
static bool walk_queue(const struct visit *visit, enum queue_name name) {
    struct blocks *blocks = &visit->segment->blocks;
    struct bookmark *bookmark = &blocks->bookmarks[name][visit->walk];
    struct cold_batch *batch = visit->batch;
    uint32_t number = turn_to_unseen(blocks, name, bookmark);
    if (!number)
        return false;
    struct block_walk walk = blocks_walk(blocks, number);
    uint32_t start = walk.offset = (uint32_t)max_u64(walk.offset, bookmark->offset);
    size_t bytes = 0;
    for (uint32_t reference; batch->count < COUNT_OF(batch->entries) && bytes < BATCH_BYTES &&
                             (reference = blocks_step(&walk));) {
        struct entry *entry = &batch->entries[batch->count];
        enum cold_choice choice = consider(visit, reference, entry);
        if (choice == COLD_NOT_YET) {
            walk.offset = blocks_offset(reference);
            break;
        }
        if (choice == COLD_TAKE) {
            batch->references[batch->count++] = reference;
            bytes += entry->size;
        }
    }
    batch->queue = name;
    /* Second chances may have emptied the block, and retiring it has then moved the bookmark. */
    if (bookmark->block == number)
        bookmark->offset = walk.offset;
    return walk.offset > start || walk.offset == walk.end;
}

bool cold_values_next(struct store *store, uint32_t number, enum cold_walk walk, int64_t now,
                      cold_chooser *choose, void *context, struct cold_batch *batch) {
    struct segment *segment = store->segments[number];
    struct visit visit = {segment, walk, choose, context, batch};
    batch->count = 0;
    batch->segment = segment;
    segment_lock(segment, now);
    /* The holes that earlier batches left are not spare room until they have been cleaned. */
    if (segment->blocks.holes >= BLOCK_SIZE && cleaner_wanted(segment, CLEANER_TIGHT) &&
        !epoch_backlogged())
        cleaner_run(segment);
    bool moved = walk_queue(&visit, QUEUE_PROBATION) || walk_queue(&visit, QUEUE_WINDOW) ||
                 walk_queue(&visit, QUEUE_PROTECTED);
    space_unlock(segment);
    return moved;
}

void cold_values_put_back(const struct cold_batch *batch, size_t first, enum cold_walk walk,
                          int64_t now) {
    struct blocks *blocks = &batch->segment->blocks;
    uint32_t reference = batch->references[first];
    segment_lock(batch->segment, now);
    struct bookmark *bookmark = &blocks->bookmarks[batch->queue][walk];
    /* If not, the block has been retired or flushed, and the entries are no longer in it. */
    if (bookmark->block == blocks_number(reference))
        bookmark->offset = blocks_offset(reference);
    space_unlock(batch->segment);
}

void cold_values_rewind(struct store *store, enum cold_walk walk, int64_t now) {
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        struct segment *segment = store->segments[i];
        segment_lock(segment, now);
        for (enum queue_name name = 0; name < QUEUES; name++)
            segment->blocks.bookmarks[name][walk] = (struct bookmark){0};
        space_unlock(segment);
    }
}

bool cold_values_is_young(const struct transaction *transaction) {
    const struct segment *segment = transaction->segment;
    return min_age_of(segment, segment_item(segment, LOAD_RELAXED(transaction->slot))) == AGE_YOUNG;
}
