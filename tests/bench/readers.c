/* Measures reads of the real store from one thread and from two, over a million keys and over a
 * single one. Prints "CASE THREADS READS_PER_SECOND" for each. */
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>

#include "memory/pool.h"
#include "store/store.h"

enum { KEYS = 1000000, KEY_LENGTH = 20, VALUE_LENGTH = 100, BATCH = 32, MILLISECONDS = 1000 };

struct reader {
    _Alignas(CACHE_LINE) pthread_t thread;
    struct store *store;
    unsigned processor;
    uint32_t key_count;
    uint64_t reads;
};

static struct text make_key(char key[KEY_LENGTH], uint32_t number) {
    memset(key, 'k', KEY_LENGTH);
    memcpy(key, &number, sizeof number);
    return (struct text){key, KEY_LENGTH};
}

static void read_batch(struct reader *reader, uint64_t *random, int64_t now) {
    char keys[BATCH][KEY_LENGTH];
    struct probe probes[BATCH];
    epoch_enter();
    for (int i = 0; i < BATCH; i++)
        probes[i] = store_probe(
            reader->store,
            make_key(keys[i], hash_reduce((uint32_t)random_next(random), reader->key_count)));
    for (int i = 0; i < BATCH; i++)
        store_prefetch_bucket(&probes[i]);
    for (int i = 0; i < BATCH; i++)
        store_find_hint(&probes[i]);
    for (int i = 0; i < BATCH; i++)
        store_prefetch_for_read(&probes[i]);
    for (int i = 0; i < BATCH; i++) {
        struct entry entry;
        INVARIANT(store_read(&probes[i], now, true, &entry) == LOOKUP_FOUND);
        INVARIANT(memcmp(value_bytes(&entry.value).data, keys[i], KEY_LENGTH) == 0);
    }
    epoch_leave();
    reader->reads += BATCH;
}

static void *read_for_a_while(void *argument) {
    struct reader *reader = argument;
    cpu_set_t processors;
    CPU_ZERO(&processors);
    CPU_SET(reader->processor, &processors);
    INVARIANT(sched_setaffinity(0, sizeof processors, &processors) == 0);
    uint64_t random = (uint64_t)reader->processor << 32;
    for (int64_t now = clock_now(), end = now + MILLISECONDS; now < end; now = clock_now())
        read_batch(reader, &random, now);
    return NULL;
}

static void measure(struct store *store, const char *name, uint32_t key_count, unsigned threads) {
    struct reader readers[2];
    for (unsigned i = 0; i < threads; i++) {
        readers[i] = (struct reader){.store = store, .processor = i, .key_count = key_count};
        INVARIANT(pthread_create(&readers[i].thread, NULL, read_for_a_while, &readers[i]) == 0);
    }
    uint64_t reads = 0;
    for (unsigned i = 0; i < threads; i++) {
        pthread_join(readers[i].thread, NULL);
        reads += readers[i].reads;
    }
    printf("%s %u %llu\n", name, threads, (unsigned long long)(reads * 1000 / MILLISECONDS));
}

int main(void) {
    struct hash_secret secret;
    struct pool *pool = pool_create();
    INVARIANT(pool && hash_secret_random(&secret));
    struct store *store = store_create(&(struct store_settings){.memory = GIB}, pool, &secret,
                                       (struct store_observer){0}, clock_now());
    INVARIANT(store);
    epoch_enter();
    for (uint32_t number = 0; number < KEYS; number++) {
        char value[VALUE_LENGTH] = {0};
        struct probe probe = store_probe(store, make_key(value, number));
        struct transaction transaction;
        store_begin(&transaction, &probe, clock_now());
        INVARIANT(store_put(
            &transaction,
            &(struct entry){.value = value_plain((struct text){value, sizeof value}, NULL),
                            .deadline = CLOCK_NEVER},
            PUT_WRITE));
        store_end(&transaction);
        epoch_throttle();
    }
    epoch_leave();
    for (unsigned threads = 1; threads <= 2; threads++) {
        measure(store, "uniform", KEYS, threads);
        measure(store, "hot", 1, threads);
    }
    return EXIT_SUCCESS;
}
