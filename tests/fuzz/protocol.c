/* Any bytes, through a real session and engine. The replies must not depend on where the input is
 * cut, nothing may be touched before login, the core must stay valid, and all memory come back. */
#include <stdlib.h>

#include "command/pipeline.h"
#include "command/weak_keys.h"
#include "fuzz.h"
#include "memory/reserve.h"
#include "validator.h"

/* These stand in for base/clock.c and the system's random bytes, so that two runs are alike. */
int64_t clock_now(void) {
    return 1000000;
}
int64_t clock_microseconds(void) {
    return 1000000000;
}
int64_t clock_wall(void) {
    return 1800000000000;
}
void clock_advance(UNUSED int64_t milliseconds) {}
void hash_secret_from_seed(struct hash_secret *secret, uint64_t seed) {
    for (size_t i = 0; i < sizeof secret->bytes; i++)
        secret->bytes[i] = (unsigned char)random_next(&seed);
}
bool hash_secret_random(struct hash_secret *secret) {
    hash_secret_from_seed(secret, 1);
    return true;
}

static void ignore_wake(UNUSED struct session *session) {}

static bool refuse_refresh(UNUSED void *server, struct error *error) {
    return error_set(error, "TLS is off");
}

static void drain(struct output *output, XXH3_state_t *replies) {
    struct iovec vector;
    while (output_gather(output, &vector, 1)) {
        XXH3_64bits_update(replies, vector.iov_base, vector.iov_len);
        output_consume(output, vector.iov_len);
    }
    output_consume(output, 0);
    output_detach(output);
}

/* The session sees an exact copy, so that ASan catches a read past its end. */
static size_t offer(struct session *session, struct text input, XXH3_state_t *replies) {
    static _Alignas(struct part) char memory[8192];
    char *copy = malloc(input.length + !input.length);
    text_put(copy, input);
    executor_begin(session->executor);
    size_t taken = pipeline_run(session, (struct text){copy, input.length},
                                &(struct arena){memory, memory + sizeof memory});
    executor_end(session->executor);
    free(copy);
    drain(&session->output, replies);
    return taken;
}

static uint64_t converse(struct session *session, struct text input, size_t piece) {
    XXH3_state_t replies;
    XXH3_64bits_reset(&replies);
    size_t taken = 0;
    for (size_t sent = 0; sent < input.length && session->state == SESSION_READING;) {
        sent = min_u64(sent + piece, input.length);
        do
            taken += offer(session, (struct text){input.data + taken, sent - taken}, &replies);
        while (session->state == SESSION_YIELDED || session->state == SESSION_FULL);
    }
    return XXH3_64bits_digest(&replies);
}

static void check_engine(struct engine *engine, bool locked) {
    epoch_enter();
    for (size_t i = 0; i < engine->catalog->store_count; i++)
        INVARIANT(!validate_store(engine->catalog->stores[i].store));
    epoch_leave();
    for (unsigned i = 0; locked && i < CACHE_COUNTER_NAMES; i++)
        INVARIANT(!catalog_total(engine->catalog, i));
    INVARIANT(!locked || !counters_since_start(&engine->monitor.counters, SERVER_CMD_FLUSH));
}

static uint64_t run(struct config *config, struct text input, size_t piece, bool locked) {
    static struct executor executor;
    static struct event_base *base;
    struct error error;
    struct engine *engine = engine_create(config, &error);
    if (!base)
        base = event_base_new();
    INVARIANT(engine && base);
    engine->refresh_certificates = refuse_refresh;
    executor_init(&executor, engine, 0, base, NULL);
    struct session session = {.peer.listener = "fuzz"};
    pipeline_open(&session, &executor, BINDING_AUTO, ignore_wake);
    session.parser.locked = locked;
    uint64_t replies = converse(&session, input, piece);
    pipeline_close(&session, "normal");
    executor_begin(&executor);
    while (weak_keys_remove_orphans(&executor)) {
    }
    executor_end(&executor);
    check_engine(engine, locked);
    engine_destroy(engine);
    INVARIANT(!reserve_used());
    return replies;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static struct config *config;
    if (!config)
        config = fuzz_config(
            "[server]\nthreads = 1\nmemory = 4m\nmax_item_size = 8k\ntrack_sizes = yes\n"
            "[cache weak]\nprefix = w\nretention = weak\nexpire_after_access = 1m\n"
            "[cache few]\nprefix = f\nmax_items = 2\n");
    struct text input = {(const char *)data, size};
    unsigned choice = fuzz_choice(&input);
    bool locked = choice >= 240;
    uint64_t whole = run(config, input, input.length, locked);
    uint64_t cut = run(config, input, 1 + choice % 16 + input.length / 256, locked);
    /* Statistics include the process's CPU time and buffers. */
    INVARIANT(whole == cut || memmem(data, size, "stats", 5) || memmem(data, size, "\x80\x10", 2));
    return 0;
}
