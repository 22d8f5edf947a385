/* memcached's and Redis's replies, however they are split, and whatever is wrong with them. */
#include "base/hash.h"
#include "memory/reserve.h"
#include "suite.h"
#include "upstream/decoder.h"
#include "upstream/drivers.h"

enum { LIMIT = 5, RUBBISH = -1 };

#define MEMCACHED &memcached_dialect
#define REDIS &redis_dialect
#define FOREVER UPSTREAM_NO_TTL

static const struct exchange {
    const struct dialect *dialect;
    const char *bytes;
    int status;
    enum upstream_operation operation;
    const char *value;
    int64_t ttl;
    bool outdated;
} exchanges[] = {
    {MEMCACHED, "VA 5 f1 t9\r\na\r\nbc\r\n", UPSTREAM_OK, .value = "a\r\nbc", .ttl = 8000},
    {MEMCACHED, "VA 0 f0 t-1\r\n\r\n", UPSTREAM_OK, .value = "", .ttl = FOREVER},
    {MEMCACHED, "VA 1 t9223372036854775807\r\nv\r\n", UPSTREAM_OK, .value = "v",
     .ttl = TTL_SECONDS_MAX * 1000},
    {MEMCACHED, "VA 1 X t9 W\r\nv\r\n", UPSTREAM_OK, .value = "v", .ttl = 0},
    {MEMCACHED, "VA 1 t1 c7\r\nv\r\n", UPSTREAM_OK, .value = "v", .ttl = 0},
    {MEMCACHED, "VA 1 t-9223372036854775807\r\nv\r\n", UPSTREAM_OK, .value = "v", .ttl = 0},
    {MEMCACHED, "CLIENT_ERROR bad command line format\r\n", .status = UPSTREAM_REFUSED},
    {MEMCACHED, "CLIENT_ERROR unauthenticated\r\n", .status = RUBBISH},
    {MEMCACHED, "SERVER_ERROR load from upstream failed\r\n", .status = UPSTREAM_REFUSED},
    {MEMCACHED, "SERVER_ERROR busy\r\n", UPSTREAM_REFUSED, .operation = UPSTREAM_WRITE},
    {MEMCACHED, "EN\r\n", .status = UPSTREAM_NOT_FOUND},
    {MEMCACHED, "VA 6\r\n", .status = UPSTREAM_REFUSED},
    {MEMCACHED, "SERVER_ERROR busy\r\n", .status = UPSTREAM_FAILED},
    {MEMCACHED, "NS\r\n", UPSTREAM_REFUSED, .operation = UPSTREAM_WRITE},
    {MEMCACHED, "NF\r\n", UPSTREAM_OK, .operation = UPSTREAM_DELETE},
    {MEMCACHED, "VA 1\r\nv\r\n", RUBBISH, .operation = UPSTREAM_WRITE},
    {MEMCACHED, "VA 1\r\nvv\r\n", .status = RUBBISH},
    {MEMCACHED, "VA 18446744073709551615\r\n", .status = RUBBISH},
    {MEMCACHED, "VA 1 f4294967296\r\n", .status = RUBBISH},
    {MEMCACHED, "HD\r\n", .status = RUBBISH},
    {MEMCACHED, "EN\n", .status = RUBBISH},
    {MEMCACHED, "ERROR\r\n", .status = RUBBISH},
#ifdef HAVE_HIREDIS
    {REDIS, ":7\r\n$5\r\n$-1\r\n\r\n:7\r\n", UPSTREAM_OK, .value = "$-1\r\n", .ttl = 7},
    {REDIS, ":-1\r\n$0\r\n\r\n:-1\r\n", UPSTREAM_OK, .value = "", .ttl = FOREVER},
    {REDIS, ":7\r\n$1\r\nv\r\n:-1\r\n", UPSTREAM_OK, .value = "v", .ttl = 7},
    {REDIS, ":-1\r\n$1\r\nv\r\n:7\r\n", UPSTREAM_OK, .value = "v", .ttl = 7},
    {REDIS, ":7\r\n$1\r\nv\r\n:900\r\n", UPSTREAM_OK, .value = "v", .ttl = 7},
    {REDIS, ":-2\r\n$1\r\nv\r\n:-1\r\n", UPSTREAM_OK, .value = "v", .ttl = 0},
    {REDIS, ":1\r\n$1\r\nv\r\n:-2\r\n", UPSTREAM_OK, .value = "v", .ttl = 0},
    {REDIS, ":-2\r\n$-1\r\n:-2\r\n", .status = UPSTREAM_NOT_FOUND},
    {REDIS, ":-1\r\n$536870912\r\n", .status = UPSTREAM_REFUSED},
    {REDIS, ":-1\r\n-WRONGTYPE no\r\n:-1\r\n", .status = UPSTREAM_REFUSED},
    {REDIS, ":-1\r\n$1\r\nv\r\n-BUSY script\r\n", .status = UPSTREAM_FAILED},
    {REDIS, "-LOADING a\r\n-LOADING a\r\n-LOADING a\r\n", UPSTREAM_FAILED, .outdated = true},
    {REDIS, "-OOM full\r\n", UPSTREAM_REFUSED, .operation = UPSTREAM_WRITE},
    {REDIS, "-MISCONF disk\r\n", UPSTREAM_REFUSED, .operation = UPSTREAM_DELETE},
    {REDIS, "-READONLY a\r\n", UPSTREAM_REFUSED, .operation = UPSTREAM_WRITE, .outdated = true},
    {REDIS, ":0\r\n", UPSTREAM_OK, .operation = UPSTREAM_DELETE},
    {REDIS, ":0\r\n", RUBBISH, .operation = UPSTREAM_WRITE},
    {REDIS, "+OK\r\n", .status = RUBBISH},
    {REDIS, "*2000000000\r\n", .status = RUBBISH},
    {REDIS, ":1\r\n:1\r\n", .status = RUBBISH},
    {REDIS, ":1\r\n$-7\r\n", .status = RUBBISH},
    {REDIS, ":1\r\n$-1\r\n$1\r\n", .status = RUBBISH},
#endif
};

static enum decoded feed(struct decoder *decoder, enum upstream_operation operation,
                         struct text bytes, size_t piece_size) {
    struct upstream_request request = {.operation = operation};
    enum decoded outcome = DECODED_NOTHING;
    for (size_t at = 0; at < bytes.length && outcome == DECODED_NOTHING; at += piece_size) {
        struct text piece = {bytes.data + at, min_u64(piece_size, bytes.length - at)};
        outcome = decoder_feed(decoder, &request, &piece);
    }
    return outcome;
}

static void expect(struct decoder *decoder, const struct exchange *exchange, size_t piece_size) {
    enum decoded outcome = feed(decoder, exchange->operation, text_of(exchange->bytes), piece_size);
    const struct upstream_reply *reply = &decoder->reply;
    ck_assert_int_ne(outcome, DECODED_NOTHING);
    ck_assert_int_eq(outcome == DECODED_RUBBISH ? RUBBISH : (int)reply->status, exchange->status);
    if (exchange->status == RUBBISH || exchange->status >= UPSTREAM_REFUSED)
        ck_assert_ptr_nonnull(reply->cause);
    ck_assert_int_eq(reply->outdated, exchange->outdated);
    if (exchange->value) {
        ck_assert(
            text_is((struct text){reply->value->data, reply->value->length}, exchange->value));
        ck_assert_int_eq(reply->ttl, exchange->ttl);
    }
    decoder_next(decoder);
}

START_TEST(a_reply_means_the_same_however_it_is_split) {
    const struct exchange *exchange = &exchanges[_i];
    for (size_t piece_size = 1; piece_size <= strlen(exchange->bytes); piece_size++) {
        struct decoder decoder;
        decoder_init(&decoder, exchange->dialect, LIMIT);
        expect(&decoder, exchange, piece_size);
        if (exchange->status != RUBBISH && !decoder_is_skipping(&decoder))
            expect(&decoder, exchange, piece_size);
        decoder_destroy(&decoder);
    }
}
END_TEST

START_TEST(a_value_without_memory_is_refused_and_skipped) {
    static const char value[8000];
    struct decoder decoder;
    decoder_init(&decoder, MEMCACHED, sizeof value);
    reserve_set_limits(0, 0);
    ck_assert_int_eq(feed(&decoder, UPSTREAM_LOAD, text_of("VA 8000\r\n"), 1), DECODED_REPLY);
    ck_assert_int_eq(decoder.reply.status, UPSTREAM_NO_MEMORY);
    ck_assert_uint_eq(decoder.reply.memory_wanted, sizeof value);
    decoder_next(&decoder);
    reserve_set_limits(SIZE_MAX, SIZE_MAX);
    ck_assert_int_eq(feed(&decoder, UPSTREAM_LOAD, (struct text){value, sizeof value}, 100),
                     DECODED_NOTHING);
    expect(&decoder, &(struct exchange){.bytes = "\r\nVA 1 t0\r\nv\r\n", .value = "v"}, 1);
    decoder_destroy(&decoder);
}
END_TEST

START_TEST(a_value_takes_the_memory_that_its_request_was_granted) {
    struct reserve_claim claim = {.granted = blob_footprint(8000)};
    struct text input = text_of("VA 8000\r\n");
    struct decoder decoder;
    reserve_take_anyway(claim.granted);
    reserve_set_limits(0, 0);
    decoder_init(&decoder, MEMCACHED, 8000);
    ck_assert_int_eq(decoder_feed(&decoder, &(struct upstream_request){.claim = &claim}, &input),
                     DECODED_NOTHING);
    ck_assert_uint_eq(claim.granted, 0);
    reserve_set_limits(SIZE_MAX, SIZE_MAX);
    decoder_destroy(&decoder);
}
END_TEST

START_TEST(an_endless_line_is_rubbish) {
    char line[DECODER_LINE_MAX + 1];
    struct decoder decoder;
    memset(line, 'x', sizeof line);
    decoder_init(&decoder, MEMCACHED, LIMIT);
    ck_assert_int_eq(feed(&decoder, UPSTREAM_LOAD, (struct text){line, sizeof line}, 100),
                     DECODED_RUBBISH);
    decoder_destroy(&decoder);
}
END_TEST

START_TEST(a_damaged_reply_keeps_to_the_limit_and_leaks_nothing) {
    static const char alphabet[] = "0129-+:$* \r\nVft";
    uint64_t random = 1;
    for (int round = 0; round < 20000; round++) {
        const struct exchange *exchange = &exchanges[random_next(&random) % COUNT_OF(exchanges)];
        char bytes[128];
        size_t length = (size_t)(stpcpy(bytes, exchange->bytes) - bytes);
        for (int changes = 0; changes <= round % 3; changes++)
            bytes[random_next(&random) % length] = alphabet[random_next(&random) % sizeof alphabet];
        struct decoder decoder;
        decoder_init(&decoder, exchange->dialect, LIMIT);
        enum decoded outcome = feed(&decoder, exchange->operation, (struct text){bytes, length}, 7);
        if (outcome == DECODED_REPLY && exchange->operation == UPSTREAM_LOAD &&
            decoder.reply.status == UPSTREAM_OK)
            ck_assert_uint_le(decoder.reply.value->length, LIMIT);
        decoder_destroy(&decoder);
    }
    ck_assert_uint_eq(reserve_used(), 0);
}
END_TEST

#ifdef HAVE_HIREDIS
START_TEST(the_rest_of_a_refused_load_is_skipped) {
    static const char *const beginnings[] = {":1\r\n$6\r\n", "-NOPERM no\r\n$6\r\n"};
    struct decoder decoder;
    decoder_init(&decoder, REDIS, _i ? 6 : LIMIT);
    expect(&decoder, &(struct exchange){.bytes = beginnings[_i], .status = UPSTREAM_REFUSED}, 1);
    const char *rest_and_next = "abcdef\r\n:1\r\n:9\r\n$1\r\nv\r\n:9\r\n";
    expect(&decoder, &(struct exchange){.bytes = rest_and_next, .value = "v", .ttl = 9}, 1);
    decoder_destroy(&decoder);
}
END_TEST

START_TEST(a_refused_login_is_not_quoted) {
    struct decoder decoder;
    struct text input = text_of("-ERR unknown command 'AUTH', with args 'hunter2'\r\n");
    decoder_init(&decoder, REDIS, LIMIT);
    ck_assert_int_eq(decoder_feed(&decoder, NULL, &input), DECODED_RUBBISH);
    ck_assert_str_eq(decoder.reply.cause, "authentication failed: ERR");
    decoder_destroy(&decoder);
}
END_TEST
#endif

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, a_reply_means_the_same_however_it_is_split, 0, COUNT_OF(exchanges));
    tcase_add_test(tests, a_value_without_memory_is_refused_and_skipped);
    tcase_add_test(tests, a_value_takes_the_memory_that_its_request_was_granted);
    tcase_add_test(tests, an_endless_line_is_rubbish);
    tcase_add_test(tests, a_damaged_reply_keeps_to_the_limit_and_leaks_nothing);
#ifdef HAVE_HIREDIS
    tcase_add_loop_test(tests, the_rest_of_a_refused_load_is_skipped, 0, 2);
    tcase_add_test(tests, a_refused_login_is_not_quoted);
#endif
}
