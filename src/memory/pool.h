/* The memory of blocks, shared by all stores. It is cut from 2 MiB chunks on huge pages. A few free
 * blocks are kept ready; the pages of the rest go back to the system, so that memory can pass from
 * blocks to blobs. Each thread keeps a few blocks of its own, so that one which fills blocks as
 * fast as it frees them takes no lock. Any thread may call. */
#pragma once
#include "base/common.h"

enum {
    BLOCK_SHIFT = 16,
    BLOCK_SIZE = 1 << BLOCK_SHIFT,
    BLOCK_HEADER = 48, /* the pool's own; items follow */
};

struct pool;

struct pool *pool_create(void);
/* Every block must have been retired, and no reader may be in an epoch. */
void pool_destroy(struct pool *pool);

/* NULL when the allocator refuses. */
char *pool_take(struct pool *pool);
/* Takes the block back once readers are done with it. Returns the epoch stamp. */
uint64_t pool_retire(char *block);
/* Sets blocks aside for this thread, which is about to take at least that many under a lock. The
 * system then clears their huge pages now, and not while others wait. */
void pool_stock(struct pool *pool, size_t count);
