#include "memory/epoch.h"

#include <pthread.h>
#include <sched.h>
#include <unistd.h>

enum { READERS_MAX = 1088, YIELDS_BEFORE_SLEEP = 16 };
#define COLLECT_BYTES (256 * KIB)
#define WAIT_BYTES MIB
#define BACKLOG_BYTES (2 * MIB)

struct reader {
    _Alignas(CACHE_LINE) _Atomic uint64_t entered_at; /* 0 when outside */
    _Atomic bool taken;
};

static struct reader readers[READERS_MAX];
static _Atomic size_t reader_count;
static _Thread_local struct reader *self;
static pthread_key_t exit_key;
static pthread_once_t exit_key_once = PTHREAD_ONCE_INIT;

static _Alignas(CACHE_LINE) _Atomic uint64_t current = 1;
static _Atomic uint64_t safe_below;
static _Atomic size_t pending_bytes;

/* The lock guards the list, which is in epoch order. */
static _Alignas(CACHE_LINE) pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct retired *oldest, **newest = &oldest;

static void vacate(void *slot) {
    atomic_store(&((struct reader *)slot)->taken, false);
}

static void create_exit_key(void) {
    INVARIANT(pthread_key_create(&exit_key, vacate) == 0);
}

static void join(void) {
    size_t slot = 0;
    while (atomic_exchange(&readers[slot].taken, true)) {
        slot++;
        INVARIANT(slot < READERS_MAX);
    }
    size_t count = atomic_load(&reader_count);
    while (count <= slot && !atomic_compare_exchange_weak(&reader_count, &count, slot + 1)) {
    }
    self = &readers[slot];
    pthread_once(&exit_key_once, create_exit_key);
    pthread_setspecific(exit_key, self);
}

void epoch_enter(void) {
    if (UNLIKELY(!self))
        join();
    /* Reading the epoch again after announcing it closes the race with a collector that missed
     * the announcement: whatever it disposed of was unlinked before the value read here. */
    uint64_t epoch;
    do {
        epoch = atomic_load(&current);
        atomic_store(&self->entered_at, epoch);
    } while (UNLIKELY(epoch != atomic_load(&current)));
}

void epoch_leave(void) {
    STORE_RELEASE(&self->entered_at, 0);
}

uint64_t epoch_retire(struct retired *retired, size_t bytes, void (*dispose)(struct retired *)) {
    pthread_mutex_lock(&lock);
    uint64_t stamp = atomic_fetch_add(&current, 1);
    *retired = (struct retired){.dispose = dispose, .epoch = stamp, .bytes = bytes};
    *newest = retired;
    newest = &retired->next;
    STORE_RELAXED(&pending_bytes, LOAD_RELAXED(&pending_bytes) + bytes);
    pthread_mutex_unlock(&lock);
    return stamp;
}

bool epoch_passed(uint64_t stamp) {
    return stamp < LOAD_ACQUIRE(&safe_below);
}

static uint64_t oldest_reader(void) {
    uint64_t least = atomic_load(&current);
    size_t count = atomic_load(&reader_count);
    for (size_t slot = 0; slot < count; slot++) {
        uint64_t entered_at = atomic_load(&readers[slot].entered_at);
        if (entered_at)
            least = min_u64(least, entered_at);
    }
    return least;
}

void epoch_collect(void) {
    if (!epoch_pending_bytes())
        return;
    pthread_mutex_lock(&lock);
    uint64_t safe = max_u64(oldest_reader(), LOAD_RELAXED(&safe_below));
    STORE_RELEASE(&safe_below, safe);
    struct retired *first = oldest;
    size_t bytes = 0;
    for (; oldest && oldest->epoch < safe; oldest = oldest->next)
        bytes += oldest->bytes;
    struct retired *end = oldest;
    if (!oldest)
        newest = &oldest;
    STORE_RELAXED(&pending_bytes, LOAD_RELAXED(&pending_bytes) - bytes);
    pthread_mutex_unlock(&lock);
    while (first != end) {
        struct retired *next = first->next;
        first->dispose(first);
        first = next;
    }
}

void epoch_throttle(void) {
    if (LIKELY(epoch_pending_bytes() < COLLECT_BYTES))
        return;
    bool inside = self && LOAD_RELAXED(&self->entered_at);
    if (inside)
        epoch_leave();
    epoch_collect();
    for (unsigned tries = 0; epoch_pending_bytes() > WAIT_BYTES; tries++) {
        if (tries < YIELDS_BEFORE_SLEEP)
            sched_yield();
        else
            usleep(100);
        epoch_collect();
    }
    if (inside)
        epoch_enter();
}

size_t epoch_pending_bytes(void) {
    return LOAD_RELAXED(&pending_bytes);
}

bool epoch_backlogged(void) {
    return epoch_pending_bytes() > BACKLOG_BYTES;
}
