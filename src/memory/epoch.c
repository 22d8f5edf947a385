#include "memory/epoch.h"

#include <pthread.h>
#include <sched.h>
#include <unistd.h>

enum { YIELDS_BEFORE_SLEEP = 16 };
#define COLLECT_BYTES_MOST (256 * KIB)
#define WAIT_BYTES MIB
#define BACKLOG_BYTES (2 * MIB)

struct member {
    _Alignas(CACHE_LINE) _Atomic uint64_t entered_at; /* 0 when outside */
    _Atomic size_t pending_bytes;
    _Atomic bool taken;
    struct retired *oldest, *newest; /* only its own thread uses these */
};

static struct member members[EPOCH_THREADS_MOST];
static _Atomic size_t member_count;
/* A thread collects once it has this much pending. Together they stay under WAIT_BYTES. */
static _Atomic size_t collect_bytes = COLLECT_BYTES_MOST;
static _Thread_local struct member *self;
static pthread_key_t exit_key;
static pthread_once_t exit_key_once = PTHREAD_ONCE_INIT;

static _Alignas(CACHE_LINE) _Atomic uint64_t current = 1;
static _Atomic uint64_t safe_below;

static void back_off(unsigned tries) {
    if (tries < YIELDS_BEFORE_SLEEP)
        sched_yield();
    else
        usleep(100);
}

static void vacate(UNUSED void *member) {
    for (unsigned tries = 0; self->oldest; back_off(tries++))
        epoch_collect();
    atomic_store(&self->taken, false);
}

static void create_exit_key(void) {
    INVARIANT(pthread_key_create(&exit_key, vacate) == 0);
}

static void join(void) {
    size_t slot = 0;
    while (atomic_exchange(&members[slot].taken, true)) {
        slot++;
        INVARIANT(slot < EPOCH_THREADS_MOST);
    }
    size_t count = atomic_load(&member_count);
    while (count <= slot && !atomic_compare_exchange_weak(&member_count, &count, slot + 1)) {
    }
    collect_bytes = min_u64(WAIT_BYTES / member_count, COLLECT_BYTES_MOST);
    self = &members[slot];
    pthread_once(&exit_key_once, create_exit_key);
    pthread_setspecific(exit_key, self);
}

void epoch_enter(void) {
    if (UNLIKELY(!self))
        join();
    /* A collector may miss the announcement, but then it has started a new epoch, and the loop
     * goes round again. Whatever it disposes of was unlinked before that epoch began. */
    uint64_t epoch;
    do {
        epoch = atomic_load(&current);
        atomic_store(&self->entered_at, epoch);
    } while (UNLIKELY(epoch != atomic_load(&current)));
}

void epoch_leave(void) {
    STORE_RELEASE(&self->entered_at, 0);
}

uint64_t epoch_entered(void) {
    return LOAD_RELAXED(&self->entered_at);
}

uint64_t epoch_retire(struct retired *retired, size_t bytes, void (*dispose)(struct retired *)) {
    if (UNLIKELY(!self))
        join();
    /* This addition is also the barrier that puts the caller's unlinking before the stamp. */
    atomic_fetch_add(&self->pending_bytes, bytes);
    uint64_t stamp = atomic_load(&current);
    *retired = (struct retired){.dispose = dispose, .epoch = stamp, .bytes = bytes};
    if (self->oldest)
        self->newest->next = retired;
    else
        self->oldest = retired;
    self->newest = retired;
    return stamp;
}

bool epoch_passed(uint64_t stamp) {
    return stamp < LOAD_ACQUIRE(&safe_below);
}

/* Starts a new epoch, and returns the oldest that any reader is still in. */
static uint64_t advance(void) {
    uint64_t oldest = atomic_fetch_add(&current, 1) + 1;
    size_t count = atomic_load(&member_count);
    for (size_t slot = 0; slot < count; slot++) {
        uint64_t entered_at = atomic_load(&members[slot].entered_at);
        if (entered_at)
            oldest = min_u64(oldest, entered_at);
    }
    uint64_t known = atomic_load(&safe_below);
    while (known < oldest && !atomic_compare_exchange_weak(&safe_below, &known, oldest)) {
    }
    return max_u64(known, oldest);
}

void epoch_collect(void) {
    if (!self || !self->oldest)
        return;
    /* With many threads, another has usually done the work of advancing already. */
    uint64_t safe = LOAD_ACQUIRE(&safe_below);
    if (self->newest->epoch >= safe)
        safe = advance();
    while (self->oldest && self->oldest->epoch < safe) {
        struct retired *retired = self->oldest;
        self->oldest = retired->next;
        STORE_RELAXED(&self->pending_bytes, LOAD_RELAXED(&self->pending_bytes) - retired->bytes);
        retired->dispose(retired);
    }
}

static bool has_enough_to_collect(void) {
    return LOAD_RELAXED(&self->pending_bytes) >= LOAD_RELAXED(&collect_bytes);
}

static void collect_and_wait(void) {
    bool inside = LOAD_RELAXED(&self->entered_at);
    if (inside)
        epoch_leave();
    epoch_collect();
    for (unsigned tries = 0; has_enough_to_collect() && epoch_pending_bytes() > WAIT_BYTES;
         tries++) {
        back_off(tries);
        epoch_collect();
    }
    if (inside)
        epoch_enter();
}

void epoch_throttle(void) {
    if (UNLIKELY(!self))
        return;
    uint64_t entered_at = LOAD_RELAXED(&self->entered_at);
    if (UNLIKELY(has_enough_to_collect()))
        collect_and_wait();
    else if (UNLIKELY(entered_at && entered_at != LOAD_RELAXED(&current)))
        epoch_enter();
}

size_t epoch_pending_bytes(void) {
    size_t total = 0;
    for (size_t slot = 0; slot < LOAD_RELAXED(&member_count); slot++)
        total += LOAD_RELAXED(&members[slot].pending_bytes);
    return total;
}

bool epoch_backlogged(void) {
    return self && LOAD_RELAXED(&self->pending_bytes) > BACKLOG_BYTES;
}

size_t epoch_thread_number(void) {
    if (UNLIKELY(!self))
        join();
    return (size_t)(self - members);
}

size_t epoch_batch_bytes(void) {
    return LOAD_RELAXED(&collect_bytes);
}
