#include "memory/heap.h"

#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/list.h"
#include "memory/pages.h"

#define REGION_SIZE (32 * MIB)
#define EXTENT_MOST (2 * GIB)
#define ARENA_BYTES_LEAST (32 * MIB) /* smaller arenas would lose more to gaps */
#define TRIM_STEP (128 * MIB)

enum {
    STEP_BITS = 4, /* sixteen bins to each doubling */
    BINS = 32 << STEP_BITS,
    ARENAS_MOST = 256,
    ARENAS_PER_WORKER = 4,
    FREES_REMEMBERED = 64,
    FIT_TRIES = 8,
    GAPS_KEPT_SHARE = 4,
    PAGE_SIZE_MOST = 64 * KIB,
};

/* A header, which the value follows. A region ends with one whose size is 0. */
struct extent {
    uint32_t size;        /* with the header, and a multiple of its size */
    uint32_t size_before; /* 0 for a region's first */
    uint32_t touched;     /* if free: no page beyond this many bytes is resident */
    bool free;
    uint8_t arena;
    struct list in_bin; /* extents with resident pages come first */
};

/* The lock guards the headers in its regions too. */
struct arena {
    _Alignas(CACHE_LINE) pthread_mutex_t lock;
    size_t used_bytes, touched_bytes;
    uint64_t occupied[BINS / 64];
    struct list bins[BINS]; /* valid while marked as occupied */
};

/* On Linux a zeroed mutex is ready for use, so the pages of unused arenas are never touched. */
static struct arena arenas[ARENAS_MOST];
static _Atomic unsigned arena_count = 1;
static _Atomic unsigned arenas_ever_used = 1;
static _Atomic unsigned purge_cursor;
static _Thread_local unsigned allocations;
/* A stack of the arenas in which this thread has left gaps. Others may have filled those since. */
static _Thread_local uint8_t freed_in[FREES_REMEMBERED];
static _Thread_local unsigned frees;

void heap_plan_for(uint64_t memory, uint64_t workers) {
    uint64_t wanted = workers > 1 ? min_u64(ARENAS_PER_WORKER * workers, ARENAS_MOST) : 1;
    unsigned count = (unsigned)min_u64(wanted, max_u64(memory / ARENA_BYTES_LEAST, 1));
    arenas_ever_used = (unsigned)max_u64(arenas_ever_used, count);
    arena_count = count;
}

size_t heap_footprint(size_t size) {
    return (size + 2 * sizeof(struct extent) - 1) / sizeof(struct extent) * sizeof(struct extent);
}

static struct extent *extent_at(struct extent *extent, ptrdiff_t offset) {
    return (struct extent *)((char *)extent + offset);
}

static unsigned bin_for(uint32_t size) {
    unsigned doublings = 31 - (unsigned)__builtin_clz(size);
    return doublings << STEP_BITS | (size >> (doublings - STEP_BITS) & ((1U << STEP_BITS) - 1));
}

static bool is_occupied(struct arena *arena, unsigned bin) {
    return arena->occupied[bin / 64] >> bin % 64 & 1;
}

static struct extent *first_in(struct arena *arena, unsigned bin) {
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): a region leaves its bin before it is freed */
    return CONTAINER_OF(arena->bins[bin].next, struct extent, in_bin);
}

static void put_in_bin(struct arena *arena, struct extent *extent) {
    unsigned bin = bin_for(extent->size);
    if (!is_occupied(arena, bin))
        list_init(&arena->bins[bin]);
    arena->occupied[bin / 64] |= (uint64_t)1 << bin % 64;
    list_append(extent->touched ? arena->bins[bin].next : &arena->bins[bin], &extent->in_bin);
    extent->free = true;
    arena->touched_bytes += extent->touched;
}

static void take_from_bin(struct arena *arena, struct extent *extent) {
    unsigned bin = bin_for(extent->size);
    list_remove(&extent->in_bin);
    if (list_empty(&arena->bins[bin]))
        arena->occupied[bin / 64] &= ~((uint64_t)1 << bin % 64);
    extent->free = false;
    arena->touched_bytes -= extent->touched;
}

static void set_size(struct extent *extent, uint32_t size) {
    extent->size = extent_at(extent, size)->size_before = size;
}

static void join(struct extent *first, struct extent *second) {
    if (second->touched)
        first->touched = first->size + second->touched;
    set_size(first, first->size + second->size);
    ASAN_POISON_MEMORY_REGION(second, sizeof *second);
}

static void release(struct arena *arena, struct extent *extent, uint32_t touched) {
    struct extent *next = extent_at(extent, extent->size);
    struct extent *previous = extent_at(extent, -(ptrdiff_t)extent->size_before);
    extent->touched = touched;
    if (next->free) {
        take_from_bin(arena, next);
        join(extent, next);
    }
    if (previous->free) {
        take_from_bin(arena, previous);
        join(previous, extent);
        extent = previous;
    }
    put_in_bin(arena, extent);
}

/* For an extent that is in no bin: frees all after its first `size` bytes. */
static void cut(struct arena *arena, struct extent *extent, uint32_t size, uint32_t touched) {
    if (extent->size == size)
        return;
    struct extent *rest = extent_at(extent, size);
    ASAN_UNPOISON_MEMORY_REGION(rest, sizeof *rest);
    rest->free = false;
    set_size(rest, extent->size - size);
    set_size(extent, size);
    release(arena, rest, touched > size ? touched - size : 0);
}

static struct extent *best_fit(struct arena *arena, uint32_t size) {
    unsigned bin = bin_for(size);
    unsigned tries = 0;
    if (is_occupied(arena, bin))
        for (struct list *node = arena->bins[bin].next;
             node != &arena->bins[bin] && tries++ < FIT_TRIES; node = node->next)
            if (CONTAINER_OF(node, struct extent, in_bin)->size >= size)
                return CONTAINER_OF(node, struct extent, in_bin);
    for (bin++; bin < BINS; bin = (bin / 64 + 1) * 64)
        if (arena->occupied[bin / 64] >> bin % 64)
            return first_in(arena,
                            bin + (unsigned)__builtin_ctzll(arena->occupied[bin / 64] >> bin % 64));
    return NULL;
}

/* Returns its one extent. Huge pages would bring purged gaps back, and measured no faster. */
static struct extent *add_region(struct arena *arena, size_t least) {
    size_t size = max_u64(REGION_SIZE, (least / PAGE_SIZE_MOST + 1) * PAGE_SIZE_MOST);
    struct extent *extent = aligned_alloc(PAGE_SIZE_MOST, size);
    if (!extent)
        return NULL;
    madvise(extent, size, MADV_NOHUGEPAGE);
    size -= sizeof *extent;
    *extent = *extent_at(extent, (ptrdiff_t)size) = (struct extent){0};
    set_size(extent, (uint32_t)size);
    put_in_bin(arena, extent);
    return extent;
}

static struct arena *choose_arena(void) {
    unsigned count = LOAD_RELAXED(&arena_count);
    unsigned number = frees ? freed_in[--frees] : count;
    return &arenas[number < count ? number : allocations++ % count];
}

void *heap_allocate(size_t size) {
    if (size > EXTENT_MOST)
        return NULL;
    uint32_t footprint = (uint32_t)heap_footprint(size);
    struct arena *arena = choose_arena();
    pthread_mutex_lock(&arena->lock);
    struct extent *extent = best_fit(arena, footprint);
    if (extent || (extent = add_region(arena, footprint))) {
        take_from_bin(arena, extent);
        cut(arena, extent, footprint, extent->touched);
        extent->arena = (uint8_t)(arena - arenas);
        arena->used_bytes += footprint;
        ASAN_UNPOISON_MEMORY_REGION(extent + 1, size);
    }
    pthread_mutex_unlock(&arena->lock);
    return extent ? extent + 1 : NULL;
}

void heap_shrink(void *memory, size_t size) {
    struct extent *extent = (struct extent *)memory - 1;
    struct arena *arena = &arenas[extent->arena];
    uint32_t footprint = (uint32_t)heap_footprint(size);
    pthread_mutex_lock(&arena->lock);
    ASAN_POISON_MEMORY_REGION(memory, extent->size - sizeof *extent);
    ASAN_UNPOISON_MEMORY_REGION(memory, size);
    arena->used_bytes -= extent->size - footprint;
    cut(arena, extent, footprint, extent->size);
    pthread_mutex_unlock(&arena->lock);
}

void heap_free(void *memory) {
    struct extent *extent = (struct extent *)memory - 1;
    struct arena *arena = &arenas[extent->arena];
    if (frees < FREES_REMEMBERED)
        freed_in[frees++] = extent->arena;
    pthread_mutex_lock(&arena->lock);
    ASAN_POISON_MEMORY_REGION(memory, extent->size - sizeof *extent);
    arena->used_bytes -= extent->size;
    release(arena, extent, extent->size);
    pthread_mutex_unlock(&arena->lock);
}

/* The system call is made without the lock. Meanwhile the extent is marked as in use, so that no
 * other thread takes it or joins it to a neighbour. */
static void purge(struct arena *arena, struct extent *extent, uintptr_t page_size) {
    take_from_bin(arena, extent);
    bool whole_region = !extent->size_before && !extent_at(extent, extent->size)->size;
    char *start = (char *)(extent + 1) + -(uintptr_t)(extent + 1) % page_size;
    char *end = (char *)extent + extent->size;
    end -= (uintptr_t)end % page_size;
    pthread_mutex_unlock(&arena->lock);
    if (start < end)
        pages_release(start, (size_t)(end - start));
    if (whole_region)
        free(extent);
    pthread_mutex_lock(&arena->lock);
    if (!whole_region)
        release(arena, extent, 0);
}

/* Returns how much it purged. */
static size_t purge_arena(struct arena *arena, size_t bytes) {
    uintptr_t page_size = (uintptr_t)getpagesize();
    size_t purged = 0;
    pthread_mutex_lock(&arena->lock);
    for (unsigned bin = BINS - 1; bin >= bin_for((uint32_t)page_size) && purged < bytes; bin--)
        while (purged < bytes && is_occupied(arena, bin) && first_in(arena, bin)->touched) {
            purged += first_in(arena, bin)->touched;
            purge(arena, first_in(arena, bin), page_size);
        }
    pthread_mutex_unlock(&arena->lock);
    return purged;
}

bool heap_purge(size_t bytes) {
    unsigned count = arenas_ever_used;
    size_t purged = 0;
    for (unsigned i = 0; i < count && purged < bytes; i++)
        purged += purge_arena(&arenas[purge_cursor++ % count], bytes / count + 1);
    return purged > 0;
}

void heap_trim(void) {
    unsigned count = arenas_ever_used;
    for (struct arena *arena = arenas; arena < arenas + count; arena++) {
        pthread_mutex_lock(&arena->lock);
        size_t kept = min_u64(arena->touched_bytes, arena->used_bytes / GAPS_KEPT_SHARE);
        size_t excess = arena->touched_bytes - kept;
        pthread_mutex_unlock(&arena->lock);
        purge_arena(arena, min_u64(excess, TRIM_STEP / count));
    }
}
