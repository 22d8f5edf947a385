/* replay POLICY CLOCK CAPACITY...
 *
 * Replays the trace on standard input, one key a line, through the real store under max_items: a
 * read, and on a miss a write. Prints each capacity with its hit ratio in percent. CLOCK is
 * `day`, which spreads the requests evenly over a day, or `stopped`, under which min_age never
 * passes. REPLAY_SEED chooses the hash secret. */
#include <stdio.h>
#include <stdlib.h>

#include "memory/pool.h"
#include "store/store.h"

enum { START = 1000, DAY = 24 * 60 * 60 * 1000, DEFAULT_MIN_AGE = 60 * 1000 };

static bool request(struct store *store, struct text key, int64_t now) {
    struct probe probe = store_probe(store, key);
    struct entry entry;
    if (store_read(&probe, now, true, &entry) == LOOKUP_FOUND)
        return true;
    store_note_miss(&probe);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    entry = (struct entry){.value = value_plain(key, NULL), .deadline = CLOCK_NEVER};
    INVARIANT(store_put(&transaction, &entry, PUT_WRITE));
    store_end(&transaction);
    epoch_throttle();
    return false;
}

static int64_t count_lines(const char *text) {
    int64_t count = 0;
    for (; *text; text++)
        count += *text == '\n';
    return count;
}

static double replay(const struct store_settings *config, const struct hash_secret *secret,
                     const char *trace, int64_t duration) {
    struct pool *pool = pool_create();
    struct store *store =
        pool ? store_create(config, pool, secret, (struct store_observer){0}, START) : NULL;
    INVARIANT(store);
    int64_t total = count_lines(trace);
    int64_t requests = 0;
    double hits = 0;
    epoch_enter();
    for (const char *end; (end = strchr(trace, '\n')); trace = end + 1) {
        struct text key = {trace, min_u64((size_t)(end - trace), KEY_MAX)};
        hits += request(store, key, START + duration * requests / max_i64(total, 1));
        requests++;
    }
    store_destroy(store);
    epoch_leave();
    pool_destroy(pool);
    return 100 * hits / (double)requests;
}

int main(int argc, char **argv) {
    char *trace = NULL;
    size_t size = 0;
    bool lru = argc > 1 && strcmp(argv[1], "lru") == 0;
    bool stopped = argc > 2 && strcmp(argv[2], "stopped") == 0;
    if (argc < 4 || (!lru && strcmp(argv[1], "tinylfu") != 0) ||
        (!stopped && strcmp(argv[2], "day") != 0) || getdelim(&trace, &size, '\0', stdin) <= 0) {
        fputs("usage: replay tinylfu|lru day|stopped CAPACITY... < TRACE\n", stderr);
        free(trace);
        return EXIT_FAILURE;
    }
    const char *seed = getenv("REPLAY_SEED");
    struct hash_secret secret;
    hash_secret_from_seed(&secret, seed ? strtoull(seed, NULL, 10) : 1);
    for (int i = 3; i < argc; i++) {
        struct store_settings config = {.memory = 64 * MIB,
                                        .max_items = strtoull(argv[i], NULL, 10),
                                        .min_age = DEFAULT_MIN_AGE,
                                        .policy = lru ? POLICY_LRU : POLICY_TINYLFU};
        config.memory = max_u64(config.memory, config.max_items * KIB);
        printf("%s %.2f\n", argv[i], replay(&config, &secret, trace, stopped ? 0 : DAY));
    }
    free(trace);
    return EXIT_SUCCESS;
}
