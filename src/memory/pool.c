#include "memory/pool.h"

#include <pthread.h>
#include <stdlib.h>

#include "memory/allocator.h"
#include "memory/epoch.h"
#include "memory/pages.h"

enum {
    CHUNK_BLOCKS = 32,
    CHUNK_SIZE = CHUNK_BLOCKS * BLOCK_SIZE,
    READY_MIN = 16,
    READY_SHARE = 256
};

struct chunk {
    struct pool *pool;
    char *memory;
    struct chunk *next, *next_vacant;
    uint32_t vacant; /* a bit for each block that has no pages */
    bool huge;
};

struct header {
    struct retired retired;
    struct chunk *chunk;
    struct header *next_ready;
};
_Static_assert(sizeof(struct header) <= BLOCK_HEADER, "the header fits");

/* Free blocks that one thread keeps. The pool counts them as taken. */
struct stash {
    _Alignas(CACHE_LINE) struct header *first;
    size_t count;
};

#define STASHES_SIZE (EPOCH_THREADS_MOST * sizeof(struct stash))

struct pool {
    pthread_mutex_t lock;
    struct chunk *chunks, *with_vacancies;
    struct header *ready;
    size_t ready_count, taken_count;
    struct stash *stashes; /* by thread number */
};

struct pool *pool_create(void) {
    struct pool *pool = calloc(1, sizeof *pool);
    if (!pool)
        return NULL;
    /* These pages are touched only as threads come to use them. */
    pool->stashes =
        mmap(NULL, STASHES_SIZE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pool->stashes == MAP_FAILED) {
        free(pool);
        return NULL;
    }
    pthread_mutex_init(&pool->lock, NULL);
    return pool;
}

/* A chunk with vacancies must not be huge, or the kernel would fill them in again. */
static void set_huge(struct chunk *chunk, bool huge) {
    if (chunk->huge != huge)
        madvise(chunk->memory, CHUNK_SIZE, huge ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
    chunk->huge = huge;
}

void pool_destroy(struct pool *pool) {
    if (!pool)
        return;
    epoch_collect();
    for (size_t i = 0; i < EPOCH_THREADS_MOST; i++)
        pool->taken_count -= pool->stashes[i].count;
    INVARIANT(pool->taken_count == 0);
    munmap(pool->stashes, STASHES_SIZE);
    while (pool->chunks) {
        struct chunk *chunk = pool->chunks;
        pool->chunks = chunk->next;
        ASAN_UNPOISON_MEMORY_REGION(chunk->memory, CHUNK_SIZE);
        munmap(chunk->memory, CHUNK_SIZE);
        free(chunk);
    }
    pthread_mutex_destroy(&pool->lock);
    free(pool);
}

/* Chunks are mapped so that they touch, and the kernel then joins them into one mapping. The
 * allocator would leave gaps, and reach the kernel's limit of about 65,000 mappings at 64 GiB. */
static char *map_chunk(void) {
    char *start = mmap(NULL, (size_t)2 * CHUNK_SIZE, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    /* Linux maps from the top down, so the highest aligned part is next to the previous chunk. */
    size_t above = (uintptr_t)start % CHUNK_SIZE;
    char *memory = start + CHUNK_SIZE - above;
    munmap(start, CHUNK_SIZE - above);
    if (above)
        munmap(memory + CHUNK_SIZE, above);
    return memory;
}

static bool add_chunk(struct pool *pool) {
    struct chunk *chunk = malloc(sizeof *chunk);
    char *memory = chunk ? map_chunk() : NULL;
    if (!memory) {
        free(chunk);
        return false;
    }
    *chunk =
        (struct chunk){.pool = pool, .memory = memory, .next = pool->chunks, .vacant = UINT32_MAX};
    set_huge(chunk, true);
    pool->chunks = pool->with_vacancies = chunk;
    return true;
}

static struct header *fill_vacancy(struct pool *pool) {
    if (!pool->with_vacancies && !add_chunk(pool))
        return NULL;
    struct chunk *chunk = pool->with_vacancies;
    struct header *header =
        (void *)(chunk->memory + (size_t)__builtin_ctz(chunk->vacant) * BLOCK_SIZE);
    chunk->vacant &= chunk->vacant - 1;
    if (!chunk->vacant) {
        pool->with_vacancies = chunk->next_vacant;
        set_huge(chunk, true);
    }
    header->chunk = chunk;
    return header;
}

/* A stash has room for what its thread disposes of at a time, and a little more. */
static size_t stash_capacity(void) {
    return epoch_batch_bytes() / BLOCK_SIZE + 2;
}

static void push(struct stash *stash, struct header *header) {
    header->next_ready = stash->first;
    stash->first = header;
    stash->count++;
}

/* Fills a stash up to `count`. Returns false if there is not the memory. */
static bool refill(struct pool *pool, struct stash *stash, size_t count) {
    size_t fresh = 0;
    pthread_mutex_lock(&pool->lock);
    while (stash->count < count) {
        struct header *header = pool->ready;
        if (header) {
            pool->ready = header->next_ready;
            pool->ready_count--;
        } else if ((header = fill_vacancy(pool))) {
            fresh++;
        } else {
            break;
        }
        pool->taken_count++;
        push(stash, header);
    }
    pthread_mutex_unlock(&pool->lock);
    allocator_note_growth(fresh * BLOCK_SIZE);
    return stash->count >= count;
}

void pool_stock(struct pool *pool, size_t count) {
    struct stash *stash = &pool->stashes[epoch_thread_number()];
    /* The pool's lock is released after each block, as a new chunk's pages are zeroed under it. */
    while (stash->count < count && refill(pool, stash, stash->count + 1)) {
    }
}

char *pool_take(struct pool *pool) {
    struct stash *stash = &pool->stashes[epoch_thread_number()];
    if (!stash->first)
        refill(pool, stash, stash_capacity() / 2);
    struct header *header = stash->first;
    if (!header)
        return NULL;
    stash->first = header->next_ready;
    stash->count--;
    ASAN_UNPOISON_MEMORY_REGION(header, BLOCK_SIZE);
    return (char *)header;
}

static void vacate(struct pool *pool, struct header *header) {
    struct chunk *chunk = header->chunk;
    if (!chunk->vacant) {
        chunk->next_vacant = pool->with_vacancies;
        pool->with_vacancies = chunk;
    }
    chunk->vacant |= 1U << (((char *)header - chunk->memory) / BLOCK_SIZE);
    set_huge(chunk, false);
    pages_release(header, BLOCK_SIZE);
}

static void give_back(struct retired *retired) {
    struct header *header = CONTAINER_OF(retired, struct header, retired);
    struct pool *pool = header->chunk->pool;
    ASAN_POISON_MEMORY_REGION((char *)header + BLOCK_HEADER, BLOCK_SIZE - BLOCK_HEADER);
    struct stash *stash = &pool->stashes[epoch_thread_number()];
    if (stash->count < stash_capacity()) {
        push(stash, header);
        return;
    }
    pthread_mutex_lock(&pool->lock);
    pool->taken_count--;
    if (pool->ready_count < READY_MIN + pool->taken_count / READY_SHARE) {
        header->next_ready = pool->ready;
        pool->ready = header;
        pool->ready_count++;
    } else {
        vacate(pool, header);
    }
    pthread_mutex_unlock(&pool->lock);
}

uint64_t pool_retire(char *block) {
    return epoch_retire(&((struct header *)block)->retired, BLOCK_SIZE, give_back);
}
