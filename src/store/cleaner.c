#include "store/cleaner.h"

enum { CANDIDATES = 256 };

/* Looks at a rotating sample, so that the cost does not grow with the segment. */
static uint32_t emptiest_block(struct segment *segment) {
    const struct blocks *blocks = &segment->blocks;
    uint32_t best = NO_BLOCK;
    uint32_t most = 0;
    for (uint32_t seen = 1; seen < blocks->count && (seen <= CANDIDATES || !best); seen++) {
        if (++segment->cleaner_cursor >= blocks->count)
            segment->cleaner_cursor = NO_BLOCK + 1;
        const struct block *block = &blocks->table[segment->cleaner_cursor];
        if (block->sealed && block->queue != QUEUE_FLUSHED && block_holes(block) > most) {
            best = segment->cleaner_cursor;
            most = block_holes(block);
        }
    }
    return best;
}

bool cleaner_run(struct segment *segment) {
    uint32_t number = emptiest_block(segment);
    if (!number)
        return false;
    enum queue_name queue = segment->blocks.table[number].queue;
    struct block_walk walk = blocks_walk(&segment->blocks, number);
    struct index *index = LOAD_RELAXED(&segment->index);
    /* The next batch's buckets are on their way from memory while one batch is moved. */
    struct item_batch batches[2];
    segment_next_batch(segment, &walk, index, &batches[0]);
    for (unsigned turn = 0; batches[turn].count; turn = !turn) {
        segment_next_batch(segment, &walk, index, &batches[!turn]);
        const struct item_batch *batch = &batches[turn];
        for (size_t i = 0; i < batch->count; i++)
            if (!segment_move(segment, batch->references[i], batch->hashes[i], queue))
                return false;
    }
    segment->cleaned_blocks++;
    return true;
}
