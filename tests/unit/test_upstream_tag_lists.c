#include "suite.h"
#include "upstream/tag_lists.h"

static const struct {
    void (*read)(struct tag_list *list, struct text text);
    const char *text;
    const char *tags; /* separated by spaces; NULL if it is unreadable */
} cases[] = {
    {tag_list_read_words, "", ""},
    {tag_list_read_words, " a\t b a ", "a b"},
    {tag_list_read_words, "a b,c", NULL},
    {tag_list_read_words, "a\x7f", NULL},
    {tag_list_read_commas, ",a , \"b\",,", "a \"b\""},
    {tag_list_read_commas, "a b", NULL},
    {tag_list_read_strings, "\"a\",\t\"b\\\\\\\"\"", "a b\\\""},
    {tag_list_read_strings, "\"a\"; n=1;flag;s=\"x, \\\"y\";b=:YQ==:, \"b\"", "a b"},
    {tag_list_read_strings, "a", NULL},
    {tag_list_read_strings, "\"\"", NULL},
    {tag_list_read_strings, "\"a", NULL},
    {tag_list_read_strings, "\"a\\", NULL},
    {tag_list_read_strings, "\"a\\n\"", NULL},
    {tag_list_read_strings, "\"a b\"", NULL},
    {tag_list_read_strings, "\"a\" \"b\"", NULL},
    {tag_list_read_strings, "(\"a\" \"b\")", NULL},
    {tag_list_read_strings, "\"a\";p=\"x, \"b\"", NULL},
    {tag_list_read_array, "{}", ""},
    {tag_list_read_array, "{a,NULL,\"NULL\",\"{\\\"\"}", "a NULL {\""},
    {tag_list_read_array, "[-1:0][1:1]={{a},{b}}", "a b"},
    {tag_list_read_array, "", NULL},
    {tag_list_read_array, "a,b", NULL},
    {tag_list_read_array, "{a,b", NULL},
    {tag_list_read_array, "{a,}", NULL},
    {tag_list_read_array, "{a}}", NULL},
    {tag_list_read_array, "[\"a\"]", NULL},
    {tag_list_read_array, "{\"a\": 1}", NULL},
    {tag_list_read_hashes, "?", NULL},
    {tag_list_read_hashes, "AAAA", NULL},
};

START_TEST(a_list_gives_its_tags_or_is_unreadable) {
    struct tag_list list;
    tag_list_clear(&list);
    cases[_i].read(&list, text_of(cases[_i].text));
    ck_assert_int_eq(list.unreadable, !cases[_i].tags);
    if (!cases[_i].tags)
        return;
    struct tag_set expected = {0};
    ck_assert(tag_set_add_list(&expected, text_of(cases[_i].tags), ' '));
    ck_assert(text_equal(tag_set_packed(&list.set), tag_set_packed(&expected)));
}
END_TEST

START_TEST(hashes_come_back_as_they_were_written) {
    struct tag_set set = {0};
    for (uint64_t hash = 1; hash <= TAGS_MAX; hash++) {
        ck_assert(tag_set_add(&set, hash * UINT64_C(0x9e3779b97f4a7c15)));
        char line[TAGS_HASHES_SIZE(TAGS_MAX)];
        struct text word = {line, (size_t)(tags_put_hashes(line, tag_set_packed(&set)) - line)};
        struct tag_list list;
        tag_list_clear(&list);
        ck_assert(tags_take_flag(&word, " " TAGS_HASHES_FLAG));
        tag_list_read_hashes(&list, word);
        ck_assert(!list.unreadable && text_equal(tag_set_packed(&list.set), tag_set_packed(&set)));
    }
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, a_list_gives_its_tags_or_is_unreadable, 0, COUNT_OF(cases));
    tcase_add_test(tests, hashes_come_back_as_they_were_written);
}
