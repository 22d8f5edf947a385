/* Lets a store's observer count all its entries again while they keep changing. */
#include "store/segment_space.h"

void store_begin_recount(struct store *store) {
    for (uint32_t i = 0; i < store_segment_count(store); i++)
        store->segments[i]->uncounted = true;
}

static void recount_block(struct segment *segment, enum queue_name queue, uint32_t number) {
    const struct store_observer *observer = &segment->store->observer;
    struct block_walk walk = blocks_walk(&segment->blocks, number);
    for (uint32_t reference; (reference = blocks_step(&walk));) {
        const struct item *item = segment_item(segment, reference);
        struct entry entry;
        item_decode(item, segment->now, &entry);
        if (entry.marks & ENTRY_ABSENT && queue != QUEUE_FLUSHED)
            segment_remove(segment, reference, segment_hash(segment, item), REMOVED_QUIETLY);
        else
            observer->changed(observer->context, &entry, ENTRY_RECOUNTED);
    }
}

static void recount_segment(struct segment *segment) {
    const struct blocks *blocks = &segment->blocks;
    for (enum queue_name queue = 0; queue < QUEUES; queue++) {
        for (uint32_t number = blocks->queues[queue].first, next; number; number = next) {
            next = blocks->table[number].next;
            recount_block(segment, queue, number);
        }
    }
    segment->uncounted = false;
}

bool store_recount(struct store *store, int64_t now, uint64_t *counted) {
    /* Only this thread changes the mark, so it can look without the lock. */
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        struct segment *segment = store->segments[i];
        if (!segment->uncounted)
            continue;
        segment_lock(segment, now);
        recount_segment(segment);
        *counted += segment_count(segment);
        space_unlock(segment);
        return true;
    }
    return false;
}
