/* Patterns and templates on their own. */
#include <fnmatch.h>
#include <stdio.h>

#include "config/template.h"
#include "suite.h"

static struct pattern parsed(const char *source) {
    struct pattern pattern;
    struct error error = {""};
    ck_assert_msg(pattern_parse(&pattern, text_of(source), &error), "%s: %s", source, error.text);
    return pattern;
}

/* NULL if the key does not match. */
static const char *filled(const struct pattern *pattern, const char *key, const char *template,
                          enum template_style style) {
    static char out[1024];
    if (!pattern_matches(pattern, text_of(key)))
        return NULL;
    struct key_parts parts = pattern_take_apart(pattern, text_of(key));
    return template_fill(out, sizeof out, text_of(template), &parts, style).data;
}

static const struct {
    const char *pattern, *key, *template, *result;
} matches[] = {
    {":{version}:product:{id}", ":1:product:42", "{version}|{id}|{key}", "1|42|:1:product:42"},
    {":{version}:product:{id}", "x:1:product:42", "", NULL},
    {":{version}:product:{id}", ":1:Product:42", "", NULL},
    {":{version}:product:{id}", ":product:42", "", NULL},
    {"{shop}:item:{id}", "eu:fr:item:a:item:b", "{shop}|{id}", "eu:fr|a:item:b"},
    {"{shop}:item:{id}", ":item:", "{shop}|{id}", "|"},
    {"user:{name}:x", "user:7:x:x", "{name}|{id}", "7:x|7:x"},
    {"user:{name}:x", "user:7:x:old", "", NULL},
    {"user:{name}:x", "user:x", "", NULL},
    {"{a}:{b}:x", "12:x", "", NULL},
    {"{id}/{ID}", "1/{id}", "{ID}{id}{id}", "{id}11"},
    {"é{a}", "é1", "{a}{b}{}{ a}", "1{b}{}{ a}"},
};

START_TEST(a_key_is_taken_apart) {
    struct pattern pattern = parsed(matches[_i].pattern);
    ck_assert_pstr_eq(filled(&pattern, matches[_i].key, matches[_i].template, TEMPLATE_PLAIN),
                      matches[_i].result);
}
END_TEST

/* Tries every key of up to 10 letters a and b. */
START_TEST(a_pattern_matches_what_a_shell_would_and_its_parts_make_up_the_key) {
    static const char *const pairs[][2] = {{"a{x}ab{y}ba", "a*ab*ba"},
                                           {"{x}aa{y}a{z}", "*aa*a*"},
                                           {"aba{x}aba", "aba*aba"},
                                           {"{x}b{y}bb", "*b*bb"}};
    for (size_t i = 0; i < COUNT_OF(pairs); i++) {
        struct pattern pattern = parsed(pairs[i][0]);
        for (unsigned number = 1; number < 1 << 11; number++) {
            char key[11] = "";
            for (unsigned bits = number, length = 0; bits > 1; bits /= 2)
                key[length++] = "ab"[bits % 2];
            const char *expected = fnmatch(pairs[i][1], key, 0) == 0 ? key : NULL;
            ck_assert_pstr_eq(filled(&pattern, key, pairs[i][0], TEMPLATE_PLAIN), expected);
        }
    }
}
END_TEST

START_TEST(a_prefix_is_literal_and_the_rest_is_the_id) {
    struct pattern pattern = pattern_of_prefix(text_of("{a}:"));
    ck_assert_str_eq(filled(&pattern, "{a}:1:2", "{id}", TEMPLATE_PLAIN), "1:2");
    ck_assert(!pattern_matches(&pattern, text_of("x:1")));
}
END_TEST

START_TEST(each_style_changes_only_its_own_side) {
    struct pattern pattern = parsed("k:{id}");
    ck_assert_str_eq(filled(&pattern, "k:/%41", "%42{id}", TEMPLATE_PLAIN), "%42/%41");
    ck_assert_str_eq(filled(&pattern, "k:/%41", "%42{id}", TEMPLATE_ENCODE_VALUES), "%42%2F%2541");
    ck_assert_str_eq(filled(&pattern, "k:/%41", "%42%{id}", TEMPLATE_DECODE_TEXT), "B%/%41");
}
END_TEST

START_TEST(an_unknown_placeholder_is_named_beside_the_known_ones) {
    struct pattern pattern = parsed("{shop}:{sku}");
    struct error error;
    ck_assert(template_check(text_of("{shop}{sku}{key}"), &pattern, &error));
    ck_assert(!template_check(text_of("{shop}{id}"), &pattern, &error));
    ck_assert_str_eq(error.text, "{id} is not a part of the cache's keys; the only placeholders "
                                 "are {key}, {shop}, {sku}");
}
END_TEST

START_TEST(parts_are_limited_in_number_and_length_of_name) {
    char source[(PATTERN_PARTS_MAX + 1) * (PATTERN_NAME_MAX + sizeof ":{}")];
    char *end = source;
    for (int i = 0; i < PATTERN_PARTS_MAX; i++)
        end += sprintf(end, ":{%0*d}", PATTERN_NAME_MAX, i);
    struct pattern pattern = parsed(source);
    struct error error;
    ck_assert(!template_check(text_of("{other}"), &pattern, &error));
    sprintf(end, ":{more}");
    ck_assert(!pattern_parse(&pattern, text_of(source), &error));
    ck_assert_str_eq(error.text, "has more than 16 parts");
    sprintf(source, ":{%0*d}", PATTERN_NAME_MAX + 1, 0);
    ck_assert(!pattern_parse(&pattern, text_of(source), &error));
    sprintf(source, "%0*d{id}", KEY_MAX + 1, 0);
    ck_assert(!pattern_parse(&pattern, text_of(source), &error));
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, a_key_is_taken_apart, 0, COUNT_OF(matches));
    tcase_add_test(tests, a_pattern_matches_what_a_shell_would_and_its_parts_make_up_the_key);
    tcase_add_test(tests, a_prefix_is_literal_and_the_rest_is_the_id);
    tcase_add_test(tests, each_style_changes_only_its_own_side);
    tcase_add_test(tests, an_unknown_placeholder_is_named_beside_the_known_ones);
    tcase_add_test(tests, parts_are_limited_in_number_and_length_of_name);
}
