#include "base/hash.h"
#include "memory/reserve.h"
#include "protocol/output.h"
#include "store/sketch.h"
#include "suite.h"

START_TEST(numbers_are_read_whole_and_in_range) {
    static const char *const bad[] = {"", " 1", "1 ", "+1", "-1", "1x", "18446744073709551616"};
    uint64_t wide = 0;
    uint32_t narrow = 0;
    int64_t negative = 0;
    for (size_t i = 0; i < COUNT_OF(bad); i++)
        ck_assert_msg(!text_to_u64(text_of(bad[i]), &wide), "%s", bad[i]);
    ck_assert(text_to_u64(text_of("18446744073709551615"), &wide) && wide == UINT64_MAX);
    ck_assert(!text_to_u32(text_of("4294967296"), &narrow) &&
              !text_to_i64(text_of("-"), &negative));
    ck_assert(text_to_i64(text_of("-9223372036854775807"), &negative) && negative == -INT64_MAX);
    char digits[TEXT_U64_MAX + 1] = "";
    *text_put_u64(digits, UINT64_MAX) = '\0';
    ck_assert_str_eq(digits, "18446744073709551615");
}
END_TEST

START_TEST(base64_matches_rfc_4648_both_ways) {
    static const char *const pairs[][2] = {
        {"f", "Zg=="}, {"fo", "Zm8="}, {"foo", "Zm9v"}, {"foob", "Zm9vYg=="}, {"\xfb\xff", "+/8="}};
    char buffer[16];
    for (size_t i = 0; i < COUNT_OF(pairs); i++) {
        *text_put_base64(buffer, text_of(pairs[i][0])) = '\0';
        ck_assert_str_eq(buffer, pairs[i][1]);
        buffer[text_from_base64(buffer, text_of(pairs[i][1]))] = '\0';
        ck_assert_str_eq(buffer, pairs[i][0]);
    }
    ck_assert(!text_from_base64(buffer, text_of("Zg=")) &&
              !text_from_base64(buffer, text_of("Z=g=")) &&
              !text_from_base64(buffer, text_of("Z===")));
}
END_TEST

START_TEST(percent_encoding_leaves_only_unreserved_characters) {
    char buffer[64];
    ck_assert_str_eq(text_percent_encode(buffer, (struct text){"aZ9-._~ +/%\0\xa0", 13}),
                     "aZ9-._~%20%2B%2F%25%00%A0");
}
END_TEST

static void expect_sendable(struct output *output, const char *expected) {
    struct iovec vectors[8];
    char joined[64];
    char *at = joined;
    size_t count = output_gather(output, vectors, COUNT_OF(vectors));
    for (size_t i = 0; i < count; i++)
        at = mempcpy(at, vectors[i].iov_base, vectors[i].iov_len);
    *at = '\0';
    ck_assert_str_eq(joined, expected);
}

START_TEST(replies_keep_their_order_around_placeholders_and_outlive_the_arena) {
    static _Alignas(struct part) char memory[512];
    struct output output = {0};
    struct output replies[2] = {0};
    output_begin(&output, &(struct arena){memory, memory + sizeof memory});
    output_write(&output, text_of("ab"));
    struct part *first = output_add_placeholder(&output);
    output_write(&output, text_of("d"));
    struct part *second = output_add_placeholder(&output);
    output_end(&output);
    output_consume(&output, 1);
    output_detach(&output);
    memset(memory, 0, sizeof memory);

    output_write(&replies[1], text_of("e"));
    output_fill(&output, second, &replies[1]);
    expect_sendable(&output, "b");
    output_write(&replies[0], text_of("c"));
    output_fill(&output, first, &replies[0]);
    expect_sendable(&output, "bcde");
    output_consume(&output, 4);
    ck_assert(!output.first && !output.copied && !reserve_used());
}
END_TEST

START_TEST(the_sketch_counts_to_fifteen_survives_growth_and_fades) {
    struct sketch sketch = {0};
    ck_assert(sketch_resize(&sketch, 1023));
    for (unsigned count = 0; count < 20; count++) {
        ck_assert_uint_eq(sketch_frequency(&sketch, 42), min_u64(count, 15));
        sketch_increment(&sketch, 42);
    }
    ck_assert(sketch_resize(&sketch, 2047));
    ck_assert_uint_eq(sketch_frequency(&sketch, 42), 15);
    for (uint64_t other = 0; other < 16 * 2048; other++)
        sketch_increment(&sketch, hash_remix(other + 100));
    ck_assert_uint_eq(sketch_frequency(&sketch, 42), 7);
    sketch_destroy(&sketch);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_test(tests, numbers_are_read_whole_and_in_range);
    tcase_add_test(tests, base64_matches_rfc_4648_both_ways);
    tcase_add_test(tests, percent_encoding_leaves_only_unreserved_characters);
    tcase_add_test(tests, replies_keep_their_order_around_placeholders_and_outlive_the_arena);
    tcase_add_test(tests, the_sketch_counts_to_fifteen_survives_growth_and_fades);
}
