/* Measures overwrites of 16 KiB values in the real store, from one thread and from two. Each value
 * goes into a blob of its own first, as one from a client does. Prints
 * "uniform THREADS WRITES_PER_SECOND" for each, and then checks every value. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "memory/allocator.h"
#include "memory/heap.h"
#include "memory/pool.h"
#include "store/store.h"

enum { KEYS = 10000, VALUE_LENGTH = 16384, THREADS_MAX = 2, BATCH = 8, MILLISECONDS = 1000 };

struct writer {
    _Alignas(CACHE_LINE) pthread_t thread;
    struct store *store;
    unsigned processor;
    uint64_t writes;
};

/* A key is a number's four bytes. Its value starts with them, and goes on with zeros. */
static struct text key_of(const uint32_t *number) {
    return (struct text){(const char *)number, sizeof *number};
}

static void write_value(struct store *store, uint32_t number, int64_t now) {
    static _Thread_local char value[VALUE_LENGTH];
    memcpy(value, &number, sizeof number);
    struct blob *blob = blob_create(VALUE_LENGTH, NULL);
    INVARIANT(blob);
    blob_fill(blob, 0, value, VALUE_LENGTH);
    struct probe probe = store_probe(store, key_of(&number));
    struct entry entry = {.value = value_of_blob(blob), .deadline = CLOCK_NEVER};
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    INVARIANT(store_put(&transaction, &entry, PUT_WRITE));
    store_end(&transaction);
    blob_release(blob);
    epoch_throttle();
}

static void check_value(struct store *store, uint32_t number) {
    char expected[VALUE_LENGTH] = {0};
    memcpy(expected, &number, sizeof number);
    struct probe probe = store_probe(store, key_of(&number));
    struct entry entry;
    INVARIANT(store_read(&probe, clock_now(), false, &entry) == LOOKUP_FOUND);
    struct text found = value_bytes(&entry.value);
    INVARIANT(found.length == VALUE_LENGTH && memcmp(found.data, expected, VALUE_LENGTH) == 0);
}

static void *write_for_a_while(void *argument) {
    struct writer *writer = argument;
    cpu_set_t processors;
    CPU_ZERO(&processors);
    CPU_SET(writer->processor, &processors);
    INVARIANT(sched_setaffinity(0, sizeof processors, &processors) == 0);
    reserve_allow_advances();
    uint64_t random = (uint64_t)writer->processor << 32;
    for (int64_t now = clock_now(), end = now + MILLISECONDS; now < end; now = clock_now()) {
        epoch_enter();
        for (int i = 0; i < BATCH; i++)
            write_value(writer->store, hash_reduce((uint32_t)random_next(&random), KEYS), now);
        epoch_leave();
        writer->writes += BATCH;
    }
    reserve_return_advances();
    return NULL;
}

static uint64_t writes_per_second(struct store *store, unsigned threads) {
    struct writer writers[THREADS_MAX];
    for (unsigned i = 0; i < threads; i++) {
        writers[i] = (struct writer){.store = store, .processor = i};
        INVARIANT(pthread_create(&writers[i].thread, NULL, write_for_a_while, &writers[i]) == 0);
    }
    uint64_t writes = 0;
    for (unsigned i = 0; i < threads; i++) {
        pthread_join(writers[i].thread, NULL);
        writes += writers[i].writes;
    }
    return writes * 1000 / MILLISECONDS;
}

int main(void) {
    struct hash_secret secret;
    struct pool *pool = pool_create();
    INVARIANT(pool && hash_secret_random(&secret));
    /* As in a daemon with its default of four workers. */
    struct store_settings settings = {.memory = GIB, .workers = 4};
    heap_plan_for(settings.memory, settings.workers);
    allocator_plan_for(settings.workers);
    struct store *store =
        store_create(&settings, pool, &secret, (struct store_observer){0}, clock_now());
    INVARIANT(store);
    epoch_enter();
    for (uint32_t number = 0; number < KEYS; number++)
        write_value(store, number, clock_now());
    epoch_leave();
    /* Not counted: it brings the heap to its steady size. */
    writes_per_second(store, THREADS_MAX);
    for (unsigned threads = 1; threads <= THREADS_MAX; threads++)
        printf("uniform %u %llu\n", threads, (unsigned long long)writes_per_second(store, threads));
    epoch_enter();
    for (uint32_t number = 0; number < KEYS; number++)
        check_value(store, number);
    epoch_leave();
    return EXIT_SUCCESS;
}
