#include "store/blocks.h"

#include <stdlib.h>

#include "store/wheel.h"

/* Bytes: how much is prefetched for one item, and how far ahead of it. */
enum { PREFETCH_MOST = 256, APPEND_AHEAD = 256, WALK_AHEAD = 1024 };

void blocks_init(struct blocks *blocks, struct pool *pool, struct wheel *wheel) {
    *blocks = (struct blocks){.count = NO_BLOCK + 1, .pool = pool, .wheel = wheel};
}

void blocks_destroy(struct blocks *blocks) {
    blocks_release_idle(blocks);
    free(blocks->directory);
    free(blocks->table);
}

static void free_directory(struct retired *retired) {
    free(CONTAINER_OF(retired, struct directory, retired));
}

static bool grow(struct blocks *blocks) {
    if (blocks->capacity == BLOCKS_MAX)
        return false;
    uint32_t capacity = blocks->capacity ? blocks->capacity * 2 : 8;
    struct block *table = realloc(blocks->table, capacity * sizeof *table);
    if (!table)
        return false;
    blocks->table = table;
    struct directory *directory = calloc(1, sizeof *directory + capacity * sizeof(char *));
    if (!directory)
        return false;
    directory->table = table;
    struct directory *old = LOAD_RELAXED(&blocks->directory);
    if (old)
        memcpy(directory->memory, old->memory, blocks->capacity * sizeof(char *));
    STORE_RELEASE(&blocks->directory, directory);
    if (old)
        epoch_retire(&old->retired, blocks->capacity * sizeof(char *), free_directory);
    blocks->capacity = capacity;
    return true;
}

/* A number is reused only when no reader can still hold a reference made from it. */
static uint32_t take_number(struct blocks *blocks) {
    uint32_t number = blocks->first_free;
    if (number && epoch_passed(blocks->table[number].retired_at)) {
        blocks->first_free = blocks->table[number].next;
        return number;
    }
    return blocks->count < blocks->capacity || grow(blocks) ? blocks->count++ : NO_BLOCK;
}

static void link_last(struct blocks *blocks, enum queue_name name, uint32_t number) {
    struct queue *queue = &blocks->queues[name];
    struct block *block = &blocks->table[number];
    block->queue = (uint8_t)name;
    block->previous = queue->last;
    block->next = NO_BLOCK;
    if (queue->last)
        blocks->table[queue->last].next = number;
    else
        queue->first = number;
    queue->last = number;
}

static void unlink_block(struct blocks *blocks, const struct block *block) {
    for (size_t i = 0; i < BOOKMARKS; i++) {
        struct bookmark *bookmark = &blocks->bookmarks[block->queue][i];
        if (&blocks->table[bookmark->block] == block)
            *bookmark = (struct bookmark){block->previous, BLOCK_SIZE};
    }
    struct queue *queue = &blocks->queues[block->queue];
    if (block->previous)
        blocks->table[block->previous].next = block->next;
    else
        queue->first = block->next;
    if (block->next)
        blocks->table[block->next].previous = block->previous;
    else
        queue->last = block->previous;
}

__attribute__((noinline)) static void retire(struct blocks *blocks, uint32_t number) {
    struct block *block = &blocks->table[number];
    unlink_block(blocks, block);
    wheel_cancel(blocks->wheel, blocks->table, number);
    if (block->sealed) {
        blocks->holes -= block_holes(block);
        blocks->waste -= BLOCK_SIZE - block->end;
    }
    *block =
        (struct block){.due = CLOCK_NEVER,
                       .retired_at = pool_retire(LOAD_RELAXED(&blocks->directory)->memory[number])};
    if (blocks->first_free)
        blocks->table[blocks->last_free].next = number;
    else
        blocks->first_free = number;
    blocks->last_free = number;
}

static void seal_last(struct blocks *blocks, enum queue_name name) {
    uint32_t number = blocks->queues[name].last;
    if (!number || blocks->table[number].sealed)
        return;
    struct block *block = &blocks->table[number];
    block->sealed = true;
    blocks->holes += block_holes(block);
    blocks->waste += BLOCK_SIZE - block->end;
    if (!block->live)
        retire(blocks, number);
}

__attribute__((noinline)) static uint32_t open_block(struct blocks *blocks, enum queue_name name) {
    char *memory = pool_take(blocks->pool);
    if (!memory)
        return NO_BLOCK;
    uint32_t number = take_number(blocks);
    if (!number) {
        pool_retire(memory);
        return NO_BLOCK;
    }
    LOAD_RELAXED(&blocks->directory)->memory[number] = memory;
    blocks->table[number] =
        (struct block){.start = BLOCK_HEADER, .end = BLOCK_HEADER, .due = CLOCK_NEVER};
    seal_last(blocks, name);
    link_last(blocks, name, number);
    return number;
}

uint32_t blocks_append(struct blocks *blocks, enum queue_name name, size_t size, size_t footprint) {
    struct queue *queue = &blocks->queues[name];
    uint32_t number = queue->last;
    if (UNLIKELY(!number || blocks->table[number].sealed ||
                 blocks->table[number].end + size > BLOCK_SIZE)) {
        number = open_block(blocks, name);
        if (!number)
            return NO_ITEM;
    }
    struct block *block = &blocks->table[number];
    uint32_t reference = blocks_reference(number, block->end);
    /* Many queues are filled in turn, more than the processor's own prefetcher follows. */
    const char *item = (const char *)blocks_item(blocks, reference);
    for (size_t at = 0; at < size && at < PREFETCH_MOST; at += CACHE_LINE)
        prefetch_for_write(item + APPEND_AHEAD + at);
    block->end += (uint32_t)size;
    block->live += (uint32_t)size;
    blocks->live += size;
    queue->count++;
    queue->bytes += footprint;
    return reference;
}

void blocks_kill(struct blocks *blocks, uint32_t reference, size_t size, size_t footprint) {
    struct item *item = blocks_item(blocks, reference);
    struct block *block = &blocks->table[blocks_number(reference)];
    struct queue *queue = &blocks->queues[block->queue];
    STORE_RELAXED(&item->shape, (uint16_t)(LOAD_RELAXED(&item->shape) | SHAPE_DEAD));
    queue->count--;
    queue->bytes -= footprint;
    blocks->live -= size;
    block->live -= (uint32_t)size;
    /* Only the first block's front is consumed; anywhere else the gap is the cleaner's to see. */
    if (!block->previous && blocks_offset(reference) == block->start)
        block->start += (uint32_t)size;
    else if (block->sealed)
        blocks->holes += size;
    if (!block->live && block->sealed)
        retire(blocks, blocks_number(reference));
}

uint32_t blocks_head(struct blocks *blocks, enum queue_name name) {
    const struct queue *queue = &blocks->queues[name];
    if (!queue->count)
        return NO_ITEM;
    struct block *block = &blocks->table[queue->first];
    for (;;) {
        uint32_t reference = blocks_reference(queue->first, block->start);
        const struct item *item = blocks_item(blocks, reference);
        if (!item_dead(item))
            return reference;
        size_t size = item_size(item);
        block->start += (uint32_t)size;
        if (block->sealed)
            blocks->holes -= size;
    }
}

void blocks_release_idle(struct blocks *blocks) {
    for (enum queue_name name = 0; name < QUEUES; name++)
        if (!blocks->queues[name].count)
            seal_last(blocks, name);
}

void blocks_flush(struct blocks *blocks) {
    struct queue *flushed = &blocks->queues[QUEUE_FLUSHED];
    for (enum queue_name name = 0; name < QUEUE_FLUSHED; name++) {
        struct queue *queue = &blocks->queues[name];
        seal_last(blocks, name);
        while (queue->first) {
            uint32_t number = queue->first;
            wheel_cancel(blocks->wheel, blocks->table, number);
            unlink_block(blocks, &blocks->table[number]);
            link_last(blocks, QUEUE_FLUSHED, number);
        }
        flushed->count += queue->count;
        flushed->bytes += queue->bytes;
        *queue = (struct queue){0};
    }
}

struct block_walk blocks_walk(const struct blocks *blocks, uint32_t number) {
    const struct block *block = &blocks->table[number];
    return (struct block_walk){LOAD_RELAXED(&blocks->directory)->memory[number], number,
                               block->start, block->end};
}

uint32_t blocks_step(struct block_walk *walk) {
    while (walk->offset < walk->end) {
        uint32_t offset = walk->offset;
        const struct item *item = (const struct item *)(walk->memory + offset);
        size_t size = item_size(item);
        for (size_t at = 0; at < size && at < PREFETCH_MOST; at += CACHE_LINE)
            prefetch((const char *)item + WALK_AHEAD + at);
        walk->offset += (uint32_t)size;
        if (!item_dead(item))
            return blocks_reference(walk->number, offset);
    }
    return NO_ITEM;
}
