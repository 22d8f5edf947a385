/* A segment's blocks, and the queues that they form.
 *
 * Items are appended to a queue's last block and consumed from its first, so an item carries no
 * links. One that dies anywhere else leaves a hole; a block with nothing alive is retired. The
 * index names an item by a 32-bit reference (block number, offset), which limits a segment to
 * 16 GiB. Readers may call blocks_item inside an epoch; all else needs the segment's lock. */
#pragma once
#include "memory/pool.h"
#include "store/item.h"

enum {
    OFFSET_BITS = BLOCK_SHIFT - 2,
    BLOCKS_MAX = 1 << (32 - OFFSET_BITS),
    NO_BLOCK = 0,
    NO_ITEM = 0
};

enum queue_name {
    QUEUE_WINDOW,
    QUEUE_PROBATION,
    QUEUE_PROTECTED,
    QUEUE_FLUSHED, /* no longer in the index, and waiting to be announced and freed */
    QUEUES,
};

struct block {
    uint32_t start, end; /* the offsets between which items lie */
    uint32_t live;       /* bytes */
    uint32_t previous, next;
    uint8_t queue;
    bool sealed;         /* in a queue, and no longer appended to */
    uint16_t timer_slot; /* this and the next three belong to the wheel */
    uint32_t timer_previous, timer_next;
    int64_t due; /* CLOCK_NEVER while it is not on the wheel */
    uint64_t retired_at;
};

struct queue {
    uint32_t first, last;
    uint64_t count;
    uint64_t bytes; /* blobs included */
};

/* How far a walk (cold_values.h) has come in a queue. NO_BLOCK stands for the queue's start. */
struct bookmark {
    uint32_t block, offset;
};
enum { BOOKMARKS = 2 };

struct directory {
    struct retired retired;
    const struct block *table; /* for prefetching only: it may have moved */
    char *memory[];
};

struct blocks {
    _Atomic(struct directory *) directory;
    /* Readers use the line above, and writers those below. */
    _Alignas(CACHE_LINE) struct block *table;
    struct queue queues[QUEUES];
    uint64_t live;            /* bytes of live items, without their blobs */
    uint64_t holes;           /* bytes of dead items in sealed blocks */
    uint64_t waste;           /* bytes left over at the ends of sealed blocks */
    uint32_t count, capacity; /* of numbers ever used, and of room for them */
    uint32_t first_free, last_free;
    struct pool *pool;
    struct wheel *wheel;
    struct bookmark bookmarks[QUEUES][BOOKMARKS];
};

void blocks_init(struct blocks *blocks, struct pool *pool, struct wheel *wheel);
/* The queues must be empty. */
void blocks_destroy(struct blocks *blocks);

static inline uint32_t blocks_reference(uint32_t number, uint32_t offset) {
    return number << OFFSET_BITS | offset / ITEM_ALIGNMENT;
}

static inline uint32_t blocks_number(uint32_t reference) {
    return reference >> OFFSET_BITS;
}

static inline uint32_t blocks_offset(uint32_t reference) {
    return (reference & ((1U << OFFSET_BITS) - 1)) * ITEM_ALIGNMENT;
}

static inline struct item *blocks_item(const struct blocks *blocks, uint32_t reference) {
    return (struct item *)(LOAD_ACQUIRE(&blocks->directory)->memory[blocks_number(reference)] +
                           blocks_offset(reference));
}

static inline enum queue_name blocks_queue_of(const struct blocks *blocks, uint32_t reference) {
    return blocks->table[blocks_number(reference)].queue;
}

static inline uint32_t block_holes(const struct block *block) {
    return block->end - block->start - block->live;
}

/* Makes room for an item at the end of a queue, or returns NO_ITEM. `table` may move. */
uint32_t blocks_append(struct blocks *blocks, enum queue_name name, size_t size, size_t footprint);
/* For an item that the index no longer holds. Its block may be retired. */
void blocks_kill(struct blocks *blocks, uint32_t reference, size_t size, size_t footprint);
/* The first live item of a queue, or NO_ITEM. */
uint32_t blocks_head(struct blocks *blocks, enum queue_name name);
/* Retires the open blocks of empty queues. */
void blocks_release_idle(struct blocks *blocks);
/* Moves every block to QUEUE_FLUSHED. */
void blocks_flush(struct blocks *blocks);

/* Visits the live items of one block. Between steps the caller may move or remove any of them: a
 * block that is retired meanwhile stays readable, as the caller is in an epoch. */
struct block_walk {
    const char *memory;
    uint32_t number, offset, end;
};
struct block_walk blocks_walk(const struct blocks *blocks, uint32_t number);
/* NO_ITEM at the end. */
uint32_t blocks_step(struct block_walk *walk);
