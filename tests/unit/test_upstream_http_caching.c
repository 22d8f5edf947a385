#include "suite.h"
#include "upstream/http_caching.h"
#include "upstream/http_target.h"

/* The time of every test, and a minute after it. */
#define WALL ((int64_t)1445412480 * 1000)
#define NOW "Wed, 21 Oct 2015 07:28:00 GMT"
#define LATER "Wed, 21 Oct 2015 07:29:00 GMT"
#define TEN(text) text text text text text text text text text text
#define LONG_LIST TEN(TEN("other, "))

static struct http_head head_of(const char *fields) {
    struct http_head head;
    http_head_init(&head);
    http_head_add(&head, text_of("HTTP/1.1 200 OK\r\n"));
    while (*fields) {
        size_t length = strcspn(fields, "\n");
        http_head_add(&head, (struct text){fields, length});
        fields += length + (fields[length] != '\0');
    }
    http_head_add(&head, text_of("\r\n"));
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
    {"Cache-Control: max-age=60,\n no-store", 0},
    {"Cache-Control:\n\tmax-age=60\n \nAge: 5", 55000},
    {"Cache-Control: private=\"a,\n no-store\", max-age=60", 60000},
    {"Cache-Control: max-age=60\nX-Other: a,\n no-store", 60000},
    {"X-Other: a\n Cache-Control: max-age=60", UPSTREAM_NO_TTL},
    {"Cache-Control: " LONG_LIST "max-age=60", 60000},
    {"Cache-Control: max-age=60,\n " LONG_LIST "\n no-store", 0},
    {"Cache-Control: max-age=60\nVary: Accept, Accept-Encoding", 60000},
    {"Cache-Control: max-age=60\nVary: Accept\nVary: Cookie , *", 0},
    {"Expires: " LATER, 60000},
    {"Expires: WED, 21 oct 2015 07:29:00 gmt", 60000},
    {"Expires: Wednesday, 21-Oct-15 07:29:00 GMT", 60000},
    {"Expires: Wed Oct 21 07:29:00 2015", 60000},
    {"Expires: Wed, 21 Oct 2015\n 07:29:00 GMT", 60000},
    {"Expires: " LATER "\nAge: 15", 45000},
    {"Expires: " LATER "\nDate: Wed, 21 Oct 2015 07:27:00 GMT", 120000},
    {"Expires: " LATER "\nDate: today", 60000},
    {"Expires: " LATER "\nExpires: " NOW, 0},
    {"Expires: " NOW "\nCache-Control: max-age=5", 5000},
    {"Expires: " LATER "\nCache-Control: no-cache", 0},
    {"Expires: Wed, 21 Oct 2015 07:29:00 PST", 0},
    {"Expires: Mon, 01 Jan 1900 00:00:00 GMT", 0},
    {"Expires: 0", 0},
    {"Expires: -1", 0},
    {"Expires:", 0},
};

START_TEST(the_head_gives_the_lifetime) {
    struct http_head head = head_of(lifetimes[_i].fields);
    ck_assert_int_eq(http_ttl(&head, WALL, 0), lifetimes[_i].ttl);
}
END_TEST

START_TEST(the_time_a_reply_took_adds_to_its_age) {
    struct http_head head = head_of("Cache-Control: max-age=60\nAge: 10");
    ck_assert_int_eq(http_ttl(&head, WALL, 1500), 48500);
}
END_TEST

static const struct {
    const char *fields;
    int64_t limit;
} stale_limits[] = {
    {"Cache-Control: max-age=5", HTTP_NO_STALE_LIMIT},
    {"Cache-Control: stale-while-revalidate=5", HTTP_NO_STALE_LIMIT},
    {"Cache-Control: no-cache=\"Set-Cookie\"", HTTP_NO_STALE_LIMIT},
    {"Cache-Control: stale-if-error=30", 30000},
    {"Cache-Control: stale-if-error=30, stale-if-error=5", 5000},
    {"Cache-Control: stale-if-error", 0},
    {"Cache-Control: stale-if-error=30, Must-Revalidate", 0},
    {"Cache-Control: proxy-revalidate", 0},
    {"Cache-Control: s-maxage=5", 0},
    {"Cache-Control: no-cache", 0},
};

START_TEST(directives_limit_stale_use) {
    struct http_head head = head_of(stale_limits[_i].fields);
    ck_assert_int_eq(http_stale_limit(&head), stale_limits[_i].limit);
}
END_TEST

static const struct {
    const char *fields;
    int64_t wait;
} waits[] = {
    {"", 0},
    {"Retry-After: 120", 120000},
    {"Retry-After: " LATER, 60000},
    {"Retry-After: " LATER "\nDate: Wed, 21 Oct 2015 07:28:50 GMT", 10000},
    {"Retry-After: " NOW "\nDate: " LATER, 0},
    {"Retry-After: 99999999999999999999999", TTL_SECONDS_MAX * 1000},
    {"Retry-After: -5", 0},
    {"Retry-After: soon", 0},
};

START_TEST(retry_after_is_a_delay_or_a_date) {
    struct http_head head = head_of(waits[_i].fields);
    ck_assert_int_eq(http_retry_after(&head, WALL), waits[_i].wait);
}
END_TEST

static const struct {
    const char *stored, *not_modified;
    bool confirms;
} confirmations[] = {
    {"ETag: \"a\"", "", true},
    {"ETag: \"a\"", "ETag: \"a\"", true},
    {"ETag: W/\"a\"", "ETag: \"a\"", true},
    {"ETag: \"a\"", "Last-Modified: " NOW, true},
    {"ETag: \"a\"\nLast-Modified: " NOW, "ETag: \"a\"\nLast-Modified: " LATER, true},
    {"Last-Modified: " NOW, "Last-Modified: " NOW, true},
    {"ETag: \"a\"", "ETag: \"b\"", false},
    {"ETag: \"a\"", "ETag: " LONG_LIST, false},
    {"Last-Modified: " NOW, "ETag: \"a\"", false},
    {"Last-Modified: " NOW, "Last-Modified: " LATER, false},
};

START_TEST(a_304_confirms_only_the_version_it_names) {
    struct http_head stored = head_of(confirmations[_i].stored);
    struct http_head head = head_of(confirmations[_i].not_modified);
    char packed[VALIDATOR_MAX];
    ck_assert(http_confirms(&head, http_validator(&stored, packed)) == confirmations[_i].confirms);
}
END_TEST

static size_t conditions_of(const char *fields, char lines[2][HTTP_CONDITION_SIZE]) {
    struct http_head head = head_of(fields);
    char packed[VALIDATOR_MAX];
    return http_conditions(http_validator(&head, packed), lines);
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
    tcase_add_loop_test(tests, the_head_gives_the_lifetime, 0, COUNT_OF(lifetimes));
    tcase_add_test(tests, the_time_a_reply_took_adds_to_its_age);
    tcase_add_loop_test(tests, directives_limit_stale_use, 0, COUNT_OF(stale_limits));
    tcase_add_loop_test(tests, retry_after_is_a_delay_or_a_date, 0, COUNT_OF(waits));
    tcase_add_loop_test(tests, a_304_confirms_only_the_version_it_names, 0,
                        COUNT_OF(confirmations));
    tcase_add_test(tests, validators_come_back_as_conditions);
    tcase_add_test(tests, a_validator_that_does_not_fit_is_left_out_whole);
    tcase_add_loop_test(tests, no_key_names_another_path, 0, COUNT_OF(targets));
}
