/* replay POLICY CAPACITY...
 *
 * Replays the trace on standard input, one key a line, through the real store under max_items: a
 * read, and on a miss a write. Prints each capacity with its hit ratio in percent. REPLAY_SEED
 * chooses the hash secret. */
#include <stdio.h>
#include <stdlib.h>

#include "memory/pool.h"
#include "store/store.h"

enum { NOW = 1000 };

static bool request(struct store *store, struct text key) {
    struct probe probe = store_probe(store, key);
    struct entry entry;
    if (store_read(&probe, NOW, true, &entry) == LOOKUP_FOUND)
        return true;
    store_note_miss(&probe);
    struct transaction transaction;
    store_begin(&transaction, &probe, NOW);
    entry = (struct entry){.value = key, .deadline = CLOCK_NEVER};
    INVARIANT(store_put(&transaction, &entry, PUT_WRITE));
    store_end(&transaction);
    epoch_throttle();
    return false;
}

static double replay(const struct store_settings *config, const struct hash_secret *secret,
                     const char *trace) {
    struct pool *pool = pool_create();
    struct store *store =
        pool ? store_create(config, pool, secret, (struct store_observer){0}, NOW) : NULL;
    INVARIANT(store);
    double requests = 0;
    double hits = 0;
    epoch_enter();
    for (const char *end; (end = strchr(trace, '\n')); trace = end + 1) {
        hits += request(store, (struct text){trace, min_u64((size_t)(end - trace), KEY_MAX)});
        requests++;
    }
    store_destroy(store);
    epoch_leave();
    pool_destroy(pool);
    return 100 * hits / requests;
}

int main(int argc, char **argv) {
    char *trace = NULL;
    size_t size = 0;
    bool lru = argc > 1 && strcmp(argv[1], "lru") == 0;
    if (argc < 3 || (!lru && strcmp(argv[1], "tinylfu") != 0) ||
        getdelim(&trace, &size, '\0', stdin) <= 0) {
        fputs("usage: replay tinylfu|lru CAPACITY... < TRACE\n", stderr);
        free(trace);
        return EXIT_FAILURE;
    }
    const char *seed = getenv("REPLAY_SEED");
    struct hash_secret secret;
    hash_secret_from_seed(&secret, seed ? strtoull(seed, NULL, 10) : 1);
    for (int i = 2; i < argc; i++) {
        struct store_settings config = {.memory = 64 * MIB,
                                        .max_items = strtoull(argv[i], NULL, 10),
                                        .policy = lru ? POLICY_LRU : POLICY_TINYLFU};
        config.memory = max_u64(config.memory, config.max_items * KIB);
        printf("%s %.2f\n", argv[i], replay(&config, &secret, trace));
    }
    free(trace);
    return EXIT_SUCCESS;
}
