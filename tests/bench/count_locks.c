/* A library for LD_PRELOAD that counts how often each mutex is taken, and by which threads. It
 * sees the mutexes of other libraries too, such as jemalloc's, but not the C library's own.
 *
 * The counts are kept in the file that LOCK_COUNTS names, as a hash table of `struct tally`. The
 * caller makes that file, full of zeros, and can read it while the program runs. */
#include <dlfcn.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

struct tally {
    _Atomic uint64_t mutex; /* its address, or 0 for a free slot */
    _Atomic uint64_t count;
    _Atomic uint64_t threads; /* a bit for each, which threads share once there are over 64 */
};

typedef int locker(pthread_mutex_t *mutex);

static struct tally *tallies;
static size_t tally_count;

static _Noreturn void fail(const char *cause) {
    fprintf(stderr, "count_locks: %s\n", cause);
    _Exit(EXIT_FAILURE);
}

__attribute__((constructor)) static void map_tallies(void) {
    const char *path = getenv("LOCK_COUNTS");
    int file = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    struct stat status;
    if (file < 0 || fstat(file, &status) != 0)
        fail("LOCK_COUNTS must name a file that can be read and written");
    void *memory = mmap(NULL, (size_t)status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (memory == MAP_FAILED)
        fail("cannot map the file that LOCK_COUNTS names");
    close(file);
    tally_count = (size_t)status.st_size / sizeof *tallies;
    tallies = memory;
}

static uint64_t bit_of_this_thread(void) {
    static _Atomic unsigned threads_seen;
    /* The other models of thread-local storage may allocate, which takes a lock. */
    static _Thread_local uint64_t bit __attribute__((tls_model("initial-exec")));
    if (!bit)
        bit = 1ULL << (threads_seen++ % 64);
    return bit;
}

static struct tally *tally_of(uint64_t mutex) {
    size_t first = (mutex * 0x9e3779b97f4a7c15) >> 32;
    for (size_t i = 0; i < tally_count; i++) {
        struct tally *tally = &tallies[(first + i) % tally_count];
        uint64_t owner = 0;
        if (atomic_compare_exchange_strong(&tally->mutex, &owner, mutex) || owner == mutex)
            return tally;
    }
    fail("the file has no room for another mutex");
}

/* Other libraries take locks before the constructor has run, so the real function is found here. */
static int take(pthread_mutex_t *mutex, locker *_Atomic *real, const char *name) {
    if (!*real)
        *real = (locker *)dlsym(RTLD_NEXT, name);
    int failure = (*real)(mutex);
    if (!failure && tallies) {
        struct tally *tally = tally_of((uintptr_t)mutex);
        tally->count++;
        tally->threads |= bit_of_this_thread();
    }
    return failure;
}

int pthread_mutex_lock(pthread_mutex_t *mutex) {
    static locker *_Atomic real;
    return take(mutex, &real, "pthread_mutex_lock");
}

int pthread_mutex_trylock(pthread_mutex_t *mutex) {
    static locker *_Atomic real;
    return take(mutex, &real, "pthread_mutex_trylock");
}
