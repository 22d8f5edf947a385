/* Decoding a gzip body, wherever its pieces end, and the memory that takes. */
#define ZLIB_CONST
#include <zlib.h>

#include "suite.h"
#include "upstream/drivers.h"
#include "upstream/http_body.h"

enum { VALUE_LENGTH = 64 * 1024 };

static char value[VALUE_LENGTH];
static char encoded[VALUE_LENGTH];
static struct http_body body;

static struct text gzip_value(void) {
    for (size_t i = 0; i < sizeof value; i++)
        value[i] = (char)(i % 7);
    z_stream stream = {.next_in = (const Bytef *)value,
                       .avail_in = sizeof value,
                       .next_out = (Bytef *)encoded,
                       .avail_out = sizeof encoded};
    ck_assert_int_eq(deflateInit2(&stream, 6, Z_DEFLATED, MAX_WBITS + 16, 8, 0), Z_OK);
    ck_assert_int_eq(deflate(&stream, Z_FINISH), Z_STREAM_END);
    deflateEnd(&stream);
    return (struct text){encoded, stream.total_out};
}

/* The bytes arrive in two pieces, of which the first has `split` bytes. */
static bool decode(struct text bytes, size_t split, size_t limit, struct reserve_claim *claim) {
    struct http_head head;
    http_head_init(&head);
    head.coding = HTTP_GZIP;
    http_body_clear(&body);
    return http_body_begin(&body, &head, limit, claim) &&
           http_body_add(&body, (struct text){bytes.data, split}) &&
           http_body_add(&body, (struct text){bytes.data + split, bytes.length - split}) &&
           http_body_finish(&body);
}

START_TEST(a_stream_may_be_split_anywhere) {
    struct text bytes = gzip_value();
    for (size_t split = 0; split <= bytes.length; split++) {
        ck_assert(decode(bytes, split, VALUE_LENGTH, NULL));
        ck_assert_uint_eq(body.blob->length, VALUE_LENGTH);
        ck_assert_mem_eq(body.blob->data, value, VALUE_LENGTH);
    }
    http_body_clear(&body);
    ck_assert_uint_eq(reserve_used(), 0);
}
END_TEST

START_TEST(a_stream_cut_short_anywhere_is_refused) {
    struct text bytes = gzip_value();
    while (bytes.length--) {
        ck_assert(!decode(bytes, 0, VALUE_LENGTH, NULL));
        ck_assert_int_eq(body.failure.status, UPSTREAM_REFUSED);
    }
    http_body_clear(&body);
    ck_assert_uint_eq(reserve_used(), 0);
}
END_TEST

START_TEST(the_limit_applies_to_the_decoded_length) {
    ck_assert(!decode(gzip_value(), 0, VALUE_LENGTH - 1, NULL));
    ck_assert_str_eq(body.failure.cause, CAUSE_TOO_LARGE);
    ck_assert_uint_lt(body.blob->length, VALUE_LENGTH);
    http_body_clear(&body);
}
END_TEST

START_TEST(decoded_bytes_come_from_the_reserve_or_from_a_claim) {
    struct reserve_claim claim = {.granted = blob_footprint(VALUE_LENGTH)};
    reserve_take_anyway(claim.granted);
    reserve_set_limits(0, 0);
    ck_assert(!decode(gzip_value(), 0, VALUE_LENGTH, NULL));
    ck_assert_int_eq(body.failure.status, UPSTREAM_NO_MEMORY);
    ck_assert_uint_eq(body.failure.memory_wanted, 0);
    ck_assert(decode(gzip_value(), 0, VALUE_LENGTH, &claim));
    ck_assert_uint_gt(reserve_used(), blob_footprint(VALUE_LENGTH) + 32 * KIB);
    http_body_clear(&body);
    ck_assert_uint_eq(reserve_used(), 0);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_test(tests, a_stream_may_be_split_anywhere);
    tcase_add_test(tests, a_stream_cut_short_anywhere_is_refused);
    tcase_add_test(tests, the_limit_applies_to_the_decoded_length);
    tcase_add_test(tests, decoded_bytes_come_from_the_reserve_or_from_a_claim);
}
