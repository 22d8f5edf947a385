#include "memory/allocator.h"

#include <stdlib.h>

#include "memory/heap.h"

#ifdef HAVE_JEMALLOC
#include <fcntl.h>
#include <jemalloc/jemalloc.h>
#include <pthread.h>
#include <sys/resource.h>
#include <unistd.h>

#define CHECK_EVERY (512 * KIB)
#define LARGE_LEAST (16 * KIB)
#define TEXT_OF(value) #value
#define ALL_ARENAS(number, action) "arena." TEXT_OF(number) "." action

/* Much is allocated by one worker and freed by another, so with an arena each, memory freed in
 * one would sit idle while the next grew. Thread caches keep small allocations off its locks. */
const char *malloc_conf = "narenas:1,dirty_decay_ms:2000,muzzy_decay_ms:0,lg_tcache_max:12";

static _Atomic size_t ceiling;
static _Atomic size_t check_every = CHECK_EVERY; /* for each thread */
static _Thread_local size_t grown;
static _Thread_local long faults_seen;
static _Atomic uint64_t forced_purges;
static _Atomic bool exceeded;
static _Atomic int statm = -1;
/* Pages that are being purged are still resident, and cannot be used. So a thread that finds the
 * process above the ceiling waits at this lock for the purge to end, and allocates no more. */
static pthread_mutex_t purging = PTHREAD_MUTEX_INITIALIZER;

size_t allocator_footprint(size_t size) {
    return nallocx(size, 0);
}

void allocator_plan_for(uint64_t workers) {
    check_every = max_u64(min_u64(2 * CHECK_EVERY / workers, CHECK_EVERY), CHECK_EVERY / 8);
}

void allocator_set_ceiling(size_t bytes) {
    if (statm < 0)
        statm = open("/proc/self/statm", O_RDONLY | O_CLOEXEC);
    ceiling = bytes;
}

size_t allocator_resident(void) {
    char text[128];
    ssize_t length = statm < 0 ? -1 : pread(statm, text, sizeof text - 1, 0);
    if (length <= 0)
        return 0;
    text[length] = '\0';
    char *second_field = NULL;
    strtoull(text, &second_field, 10);
    return (size_t)strtoull(second_field, NULL, 10) * (size_t)getpagesize();
}

static void purge_to_ceiling(void) {
    mallctl(ALL_ARENAS(MALLCTL_ARENAS_ALL, "purge"), NULL, NULL, NULL, 0);
    for (size_t resident; (resident = allocator_resident() + CHECK_EVERY) > ceiling;)
        if (!heap_purge(resident - ceiling))
            break;
}

/* Most memory is reused, and adds nothing resident. getrusage tells that much more cheaply than a
 * read of /proc, which also takes a lock that all threads share. */
static bool has_touched_new_pages(void) {
    struct rusage usage;
    if (getrusage(RUSAGE_THREAD, &usage) != 0)
        return true;
    long faults = usage.ru_minflt + usage.ru_majflt;
    bool touched = faults != faults_seen || !faults; /* a sandbox may count none */
    faults_seen = faults;
    return touched;
}

void allocator_note_growth(size_t bytes) {
    grown += bytes;
    if (LIKELY(grown < LOAD_RELAXED(&check_every)))
        return;
    grown = 0;
    if (!has_touched_new_pages() || allocator_resident() <= ceiling)
        return;
    forced_purges++;
    pthread_mutex_lock(&purging);
    purge_to_ceiling();
    exceeded = true;
    pthread_mutex_unlock(&purging);
}

void allocator_note_growth_elsewhere(size_t bytes) {
    faults_seen = -1;
    allocator_note_growth(bytes);
}

int64_t allocator_take_excess(void) {
    if (LIKELY(!LOAD_RELAXED(&exceeded)) || !atomic_exchange(&exceeded, false))
        return 0;
    return max_i64((int64_t)allocator_resident() - (int64_t)ceiling, 0);
}

uint64_t allocator_forced_purges(void) {
    return forced_purges;
}

/* Unless it is aligned, jemalloc starts a large allocation anywhere in an extra page. */
void *allocator_take(size_t size) {
    return mallocx(size, size >= LARGE_LEAST ? MALLOCX_ALIGN(4096) : 0);
}

int64_t allocator_trim(void) {
    pthread_mutex_lock(&purging);
    heap_trim();
    mallctl(ALL_ARENAS(MALLCTL_ARENAS_ALL, "decay"), NULL, NULL, NULL, 0);
    if (allocator_resident() > ceiling)
        purge_to_ceiling();
    pthread_mutex_unlock(&purging);
    size_t resident = allocator_resident();
    return resident ? (int64_t)resident - (int64_t)ceiling : INT64_MIN;
}
#else
size_t allocator_footprint(size_t size) {
    return (size + 15) & ~(size_t)15;
}

void allocator_plan_for(UNUSED uint64_t workers) {}

void allocator_set_ceiling(UNUSED size_t bytes) {}

void allocator_note_growth(UNUSED size_t bytes) {}

void allocator_note_growth_elsewhere(UNUSED size_t bytes) {}

int64_t allocator_take_excess(void) {
    return 0;
}

uint64_t allocator_forced_purges(void) {
    return 0;
}

void *allocator_take(size_t size) {
    return malloc(size);
}

int64_t allocator_trim(void) {
    heap_trim();
    return INT64_MIN;
}

size_t allocator_resident(void) {
    return 0;
}
#endif
