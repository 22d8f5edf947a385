#include "suite.h"
#include "upstream/drivers.h"
#include "upstream/http_message.h"

static struct http_head head_of(const char *fields) {
    struct http_head head;
    http_head_init(&head);
    http_head_add(&head, text_of("HTTP/1.1 200 OK\r\n"));
    while (*fields) {
        size_t length = strcspn(fields, "\n");
        http_head_add(&head, (struct text){fields, length});
        fields += length + (fields[length] != '\0');
    }
    return head;
}

static const struct {
    const char *fields;
    int64_t ttl;
} lifetimes[] = {
    {"", UPSTREAM_NO_TTL},
    {"Age: 5", UPSTREAM_NO_TTL},
    {"Cache-Control: public", UPSTREAM_NO_TTL},
    {"cache-control:MAX-AGE=60", 60000},
    {"Cache-Control: max-age=\"60\"", 60000},
    {"Cache-Control: max-age=5, s-maxage=60", 60000},
    {"Cache-Control: max-age=60\nCache-Control: max-age=5", 5000},
    {"Age: 15\nCache-Control: max-age=60", 45000},
    {"Cache-Control: max-age=60\nAge: 99999999999999999999999", 0},
    {"Cache-Control: max-age=99999999999999999999999", TTL_SECONDS_MAX * 1000},
    {"Cache-Control: max-age=-1", 0},
    {"Cache-Control: max-age=soon", 0},
    {"Cache-Control: max-age=60, no-store", 0},
    {"Cache-Control: no-cache\nCache-Control: max-age=60", 0},
    {"Cache-Control: private, s-maxage=60", 0},
    {"Cache-Control: private=\"Set-Cookie, no-store\", max-age=60", 60000},
    {"Cache-Control: note=\"a\\\", no-store\", max-age=60", 60000},
    {"X-Cache-Control: no-store", UPSTREAM_NO_TTL},
    {"\nCache-Control: no-store", UPSTREAM_NO_TTL},
};

START_TEST(cache_control_gives_the_lifetime) {
    struct http_head head = head_of(lifetimes[_i].fields);
    ck_assert_int_eq(http_head_ttl(&head), lifetimes[_i].ttl);
}
END_TEST

static size_t conditions_of(const char *fields, char lines[2][HTTP_CONDITION_SIZE]) {
    struct http_head head = head_of(fields);
    char packed[VALIDATOR_MAX];
    return http_conditions(http_head_validator(&head, packed), lines);
}

START_TEST(validators_come_back_as_conditions) {
    char lines[2][HTTP_CONDITION_SIZE];
    ck_assert_uint_eq(conditions_of("Last-Modified: 1:2\nETag: W/\"a:b\"", lines), 2);
    ck_assert_str_eq(lines[0], "If-None-Match: W/\"a:b\"");
    ck_assert_str_eq(lines[1], "If-Modified-Since: 1:2");
    ck_assert_uint_eq(conditions_of("Last-Modified: today", lines), 1);
    ck_assert_str_eq(lines[0], "If-Modified-Since: today");
    ck_assert_uint_eq(conditions_of("ETag: a\rb", lines), 0);
    ck_assert_uint_eq(http_conditions(text_of("a\r\nb\nX-Forged: 1"), lines), 1);
    ck_assert_str_eq(lines[0], "If-Modified-Since: b");
}
END_TEST

START_TEST(a_validator_that_does_not_fit_is_left_out_whole) {
    char lines[2][HTTP_CONDITION_SIZE];
    char fields[512] = "Last-Modified: today\nETag: ";
    memset(fields + strlen(fields), 'x', VALIDATOR_MAX - 1);
    ck_assert_uint_eq(conditions_of(fields, lines), 1);
    ck_assert_uint_eq(strlen(lines[0]), strlen("If-None-Match: ") + VALIDATOR_MAX - 1);
    fields[strlen(fields)] = 'x';
    ck_assert_uint_eq(conditions_of(fields, lines), 1);
    ck_assert_str_eq(lines[0], "If-Modified-Since: today");
}
END_TEST

static const struct {
    const char *template, *id;
    const char *target; /* NULL if it is refused */
} targets[] = {
    {"/a/{id}", "...", "/a/..."},
    {"/a/{id}", ".b/c.", "/a/.b%2Fc."},
    {"/a/{id}", "%2e%2e", "/a/%252e%252e"},
    {"/a/{id}.json", ".", "/a/..json"},
    {"/a?id={id}", "/..", "/a?id=%2F.."},
    {"/a?id={id}", "", "/a?id="},
    {"/a/{id}", "", NULL},
    {"/a/{id}/b", ".", NULL},
    {"/a/{id}?q", "..", NULL},
    {"/a/.{id}", ".", NULL},
    {"/a/b{id}", "/../c", NULL},
    {"/a/{id}", "..\\b", NULL},
};

START_TEST(no_key_names_another_path) {
    struct upstream_request request = {.key = text_of("key"), .id = text_of(targets[_i].id)};
    char target[HTTP_TARGET_SIZE];
    const char *refusal = http_target(target, targets[_i].template, &request);
    ck_assert_pstr_eq(refusal ? NULL : target, targets[_i].target);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, cache_control_gives_the_lifetime, 0, COUNT_OF(lifetimes));
    tcase_add_test(tests, validators_come_back_as_conditions);
    tcase_add_test(tests, a_validator_that_does_not_fit_is_left_out_whole);
    tcase_add_loop_test(tests, no_key_names_another_path, 0, COUNT_OF(targets));
}
