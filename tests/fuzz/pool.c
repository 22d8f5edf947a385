/* Stands in for memory/pool.c. Setting up a 2 MiB chunk would take most of each run's time, and
 * with an allocation for each block ASan sees its edges. */
#include "memory/pool.h"

#include <stdlib.h>

#include "memory/epoch.h"

struct pool *pool_create(void) {
    return malloc(1);
}

void pool_destroy(struct pool *pool) {
    epoch_collect();
    free(pool);
}

char *pool_take(UNUSED struct pool *pool) {
    return aligned_alloc(CACHE_LINE, BLOCK_SIZE);
}

static void dispose(struct retired *retired) {
    free(retired);
}

uint64_t pool_retire(char *block) {
    return epoch_retire((struct retired *)block, BLOCK_SIZE, dispose);
}

void pool_stock(UNUSED struct pool *pool, UNUSED size_t count) {}
