#include "store/oldest_first.h"

#include <stdlib.h>

#include "store/segment.h"

/* A block may be retired while the lock is not held, so its link to the next cannot be relied on.
 * Without memory for the list, the segment is passed over. */
static void list_blocks(struct oldest_first *cursor, const struct blocks *blocks) {
    cursor->blocks = calloc(blocks->count + 1, sizeof *cursor->blocks);
    if (!cursor->blocks)
        return;
    for (enum queue_name queue = 0; queue < QUEUE_FLUSHED; queue++)
        for (uint32_t number = blocks->queues[queue].first; number;
             number = blocks->table[number].next)
            cursor->blocks[cursor->block_count++] = number;
}

/* Returns whether it reached the block's end. The number may have gone to a new block since the
 * last step, so the walk starts from the beginning and passes over what lies before the offset. */
static bool visit_block(struct oldest_first *cursor, const struct segment *segment,
                        bool (*visit)(void *, const struct entry *), void *context) {
    const struct blocks *blocks = &segment->blocks;
    uint32_t number = cursor->blocks[cursor->next_block];
    if (number >= blocks->count || !blocks->table[number].live ||
        blocks->table[number].queue == QUEUE_FLUSHED)
        return true;
    struct block_walk walk = blocks_walk(blocks, number);
    for (uint32_t reference; (reference = blocks_step(&walk));) {
        if (blocks_offset(reference) < cursor->offset)
            continue;
        cursor->offset = walk.offset;
        struct entry entry;
        item_decode(segment_item(segment, reference), segment->now, &entry);
        if (!visit(context, &entry))
            return false;
    }
    return true;
}

bool oldest_first_step(struct oldest_first *cursor, struct store *store, int64_t now,
                       bool (*visit)(void *context, const struct entry *entry), void *context) {
    if (cursor->segment >= store_segment_count(store))
        return false;
    struct segment *segment = store->segments[cursor->segment];
    segment_lock(segment, now);
    if (!cursor->blocks)
        list_blocks(cursor, &segment->blocks);
    if (cursor->next_block < cursor->block_count && visit_block(cursor, segment, visit, context)) {
        cursor->next_block++;
        cursor->offset = 0;
    }
    pthread_mutex_unlock(&segment->lock);
    if (cursor->next_block == cursor->block_count) {
        free(cursor->blocks);
        *cursor = (struct oldest_first){.segment = cursor->segment + 1};
    }
    return true;
}

void oldest_first_end(struct oldest_first *cursor) {
    free(cursor->blocks);
    *cursor = (struct oldest_first){0};
}
