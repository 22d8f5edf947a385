#include <iconv.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"
#include "config_support.h"
#include "suite.h"

#define LOADING "[cache default]\nupstream = redis://host\n"

static void expect_sample(const struct config *config) {
    ck_assert_uint_eq(config->store.memory, 48 * MIB);
    ck_assert_uint_eq(config->cache_count, 2);
    ck_assert_str_eq(config->caches[1].name, "users");
    ck_assert_str_eq(config->caches[1].prefix, "usér:");
    ck_assert_int_eq(config->caches[1].expire_after_write, 90000);
    ck_assert_int_eq(config->caches[1].retention, RETENTION_WEAK);
}

static const char *const samples[] = {
    "[server]\nmemory = 48m\n[cache users]\nprefix = usér:\nexpire_after_write = 90s\n"
    "retention = weak\n",
    "\ufeff[server]\r\nmemory=48 MB\r\n[cache users]\r\nprefix=usér:\r\n"
    "expire_after_write=1m30s\r\nretention=weak\r\n\032",
    "[SERVER]\rMemory: 48MiB\r[Cache \"users\"]\rPREFIX: usér:\rExpire-After-Write: 1.5 Minutes\r"
    "Retention: WEAK",
    "  [ cache  users ] ; mine\n\tprefix = 'usér:' # mine\n\texpire after write = \"90000ms\"\n"
    "[server]\n    memory = 49152k;mine\n[cache USERS]\n    retention = weak # it's mine\n",
    "# caf\xe9\n[server]\nmemory\u00a0=\u00a048\u00a0MB ; caf\xe9\n[cache users]\n"
    "prefix = \u201cusér:\u201d\nexpire_after_write = 90 s\u200b\nretention = weak\n",
};

START_TEST(however_it_is_typed_the_result_is_the_same) {
    expect_sample(LOADED(.file = samples[_i]));
}
END_TEST

static const char *const encodings[] = {"UTF-16LE", "UTF-16BE", "UTF-32LE", "UTF-32BE"};

/* The first sample has no byte-order mark, and the second has one. */
START_TEST(wide_encodings_are_read) {
    char wide[1024];
    char *in = (char *)samples[_i % 2];
    char *out = wide;
    size_t left = strlen(in);
    size_t room = sizeof wide;
    iconv_t converter = iconv_open(encodings[_i / 2], "UTF-8");
    ck_assert_uint_eq(iconv(converter, &in, &left, &out, &room), 0);
    iconv_close(converter);
    expect_sample(LOADED(.file = wide, .file_length = sizeof wide - room));
    REFUSED("damaged UTF-", .file = wide, .file_length = sizeof wide - room - 1);
}
END_TEST

START_TEST(a_binary_file_is_refused) {
    REFUSED(":2: a zero byte", .file = "[server]\r\nport\0=1", .file_length = 17);
}
END_TEST

START_TEST(an_empty_file_is_noticed) {
    ck_assert_uint_eq(config_notices_with(LOADED(.file = "\n"), "larder.conf is empty"), 1);
}
END_TEST

static const struct {
    const char *line, *value;
} texts[] = {
    {"query = SELECT v FROM t; ; the row", "SELECT v FROM t;"},
    {"query = SELECT doc #>> '{a}', doc #- '{b}' ; it's mine",
     "SELECT doc #>> '{a}', doc #- '{b}'"},
    {"query = SELECT ' ; ', \" # \" WHERE k = $1", "SELECT ' ; ', \" # \" WHERE k = $1"},
    {"query = \"SELECT \"\"a\"\" # 1 ; \\\" # mine", "SELECT \"a\" # 1 ; \\"},
    {"query = SELECT '$${A}', '${A}', $$${}$$", "SELECT '${A}', 'a ; ${B}', $${}$$"},
    {"header = Cookie: a=1; b=#2 ; mine", "Cookie: a=1; b=#2"},
    {"header = From: O'Brien # it's mine", "From: O'Brien"},
    {"header = If-Match: \"a # b\"", "If-Match: \"a # b\""},
    {"header = 'X: ${A}${EMPTY}'", "X: a ; ${B}"},
    {"ca_file = /a;b#c ;mine", "/a;b#c"},
};

START_TEST(comments_leave_values_whole) {
    char file[256];
    snprintf(file, sizeof file, LOADING "%s", texts[_i].line);
    const struct cache_config *cache =
        LOADED(.variables = WORDS("A=a ; ${B}", "EMPTY="), .file = file)->caches;
    ck_assert_str_eq(cache->query ?: cache->ca_file ?: cache->headers.items[0], texts[_i].value);
}
END_TEST

START_TEST(a_long_line_is_kept_whole) {
    char *file;
    ck_assert_int_gt(asprintf(&file, LOADING "query = %0100000d\nflags = 7", 1), 0);
    const struct cache_config *cache = LOADED(.file = file)->caches;
    free(file);
    ck_assert_uint_eq(strlen(cache->query), 100000);
    ck_assert_uint_eq(cache->flags, 7);
}
END_TEST

START_TEST(lists_repeat) {
    const struct config *config =
        LOADED(.file =
                   LOADING "header = A: 1, 2\nheader = B: 3\n[server]\nlisten = a, b\nlisten = c");
    ck_assert_uint_eq(config->caches[0].headers.count, 2);
    ck_assert_str_eq(config->caches[0].headers.items[0], "A: 1, 2");
    ck_assert_str_eq(config_setting(config, "inter"), "a,b,c");
}
END_TEST

/* No message may repeat "hunter2". */
static const struct {
    const char *file, *cause;
} mistakes[] = {
    {"[server]\r\n\r\nthraeds = 2",
     "etc/larder.conf:3: unknown setting \"thraeds\"; did you mean \"threads\"?"},
    {"[server]\nmaxconns = 2", "did you mean \"max_connections\"?"},
    {"[server]\npassword = hunter2", ":2: unknown setting \"password\""},
    {"[server]\nhunter2==", ":2: unknown setting"},
    {"[server]\nhunter2", ":2: expected name = value"},
    {"[server]\nredis://:hunter2@host", ":2: expected name = value"},
    {"[server]\nupstream = redis://:hunter2@host", ":2: upstream: belongs in a [cache NAME]"},
    {"[cache default]\nport = 1", ":2: port: belongs in the [server]"},
    {"port = 1", ":1: a setting comes before"},
    {"[sever]", ":1: unknown section \"sever\"; did you mean \"server\"?"},
    {"[users]", ":1: unknown section; expected"},
    {"[server main]", "takes no name"},
    {"[server", "alone on its line"},
    {"[server] port = 1", "alone on its line"},
    {"[cache]", "a cache's name is"},
    {"[cache a:b]", "a cache's name is"},
    {"[server]\nport = 1\nport = 2", ":3: port: is already set on line 2"},
    {"[server]\nport = ; none", ":2: port: has no value"},
    {"[server]\nport = ${SECRET}", ":2: port: the value is not a whole number"},
    {"[server]\nport = redis://:hunter2@host", "the value is not a whole number"},
    {"[server]\nmemory = 64", ":2: memory: \"64\" needs a unit: add m for megabytes, as in 64m"},
    {"[server]\nmemory = 1,5g", "is not a size"},
    {"[server]\nmemory = 1g 1m", "is not a size"},
    {"[server]\nmemory = 512k", "out of range (1m to 256t)"},
    {"[server]\nmax_items = 1.000", "not a whole number"},
    {"[server]\nio_uring = maybe", "neither yes nor no"},
    {"[server]\nuser = caf\xe9", ":2: user: the text is not UTF-8"},
    {"[server]\nuser = \"hunter2", "closing quote is missing"},
    {"[server]\nuser = \"a\"hunter2", "text follows the closing quote"},
    {"[server]\nuser = ${UNSET}", ":2: user: the environment variable UNSET is not set"},
    {"[server]\nuser = ${A:-hunter2}", "expected ${NAME}"},
    {LOADING "header = A: ${LINES}", ":3: header: holds a line break"},
    {LOADING "header = Bearer hunter2", "Name: value"},
    {LOADING "header = A: hunter2 #1", "put the value in quotes"},
    {LOADING "header = Accept: text/html ; q=0.9", "put the value in quotes"},
    {LOADING "query = SELECT a # b", "put the value in quotes"},
    {LOADING "write_query = DELETE FROM t ; INSERT INTO t", "put the value in quotes"},
    {LOADING "negative_ttl = 60", ":3: negative_ttl: \"60\" needs a unit: add s for seconds"},
    {LOADING "negative_ttl = -1s", "is not a duration"},
    {LOADING "negative_ttl = 1m30", "is not a duration"},
    {LOADING "negative_ttl = 3651d", "out of range (0 to 3650d)"},
    {LOADING "negative_ttl = 99999999999999999999999999d", "out of range"},
    {LOADING "stale_if_error = 46d", "out of range (0 to 45d)"},
    {LOADING "expire_after_access = 45d 1ms", "out of range (0 to 45d)"},
    {LOADING "load_timeout = 0", "out of range"},
    {LOADING "flags = 4294967296", "out of range"},
    {"# Debian\n-m 64\n-t 0", ":3: --threads (-t): \"0\" is out of range"},
    {"-u 'hunter2", ":1: the closing quote is missing"},
    {"-u caf\xe9", ":1: the text is not UTF-8"},
    {"--config other", ":1: --config belongs on the command line"},
    {"logfile", ":1: expected logfile PATH"},
};

START_TEST(a_mistake_is_named_without_giving_away_secrets) {
    const char *message = REFUSED(mistakes[_i].cause, .file = mistakes[_i].file,
                                  .variables = WORDS("SECRET=hunter2", "LINES=hunter2\r\nB: c"));
    ck_assert_ptr_null(strstr(message, "hunter2"));
}
END_TEST

START_TEST(debians_memcached_conf_is_read) {
    const struct config *config =
        LOADED(.file = "# as a daemon\n-d\n\nlogfile /var/log/memcached.log\n# -v\n-m 128 # more\n"
                       "-p 1 --port=2 -M\n-u memcache\n  -l 127.0.0.1\n-l ::1\n"
                       "-P \"/run/a b\"/\\#1.pid\n-d -t 9\n");
    ck_assert(!config->daemonize);
    ck_assert_str_eq(config->log_file, "/var/log/memcached.log");
    ck_assert_uint_eq(config->store.memory, 128 * MIB);
    ck_assert_int_eq(config->port, 2);
    ck_assert_int_eq(config->store.policy, CONFIG_POLICY_NONE);
    ck_assert_str_eq(config->user, "memcache");
    ck_assert_str_eq(config_setting(config, "inter"), "127.0.0.1,::1");
    ck_assert_str_eq(config->pid_file, "/run/a b/#1.pid");
    ck_assert_uint_eq(config->threads, 4);
    ck_assert_uint_eq(config->notices.count, 1);
    ck_assert_uint_eq(config_notices_with(config, ":12: a line that starts with -d"), 1);
}
END_TEST

START_TEST(damaged_files_load_or_name_a_line) {
    static const char noise[] = "\0\n\"'#;[]=${}%-\\\xff\xc2 9";
    uint64_t random = 1;
    for (unsigned round = 0; round < 3000; round++) {
        char file[256];
        const char *start = round % 2 ? samples[round % COUNT_OF(samples)]
                                      : mistakes[round / 2 % COUNT_OF(mistakes)].file;
        size_t length = (size_t)snprintf(file, sizeof file, "%s", start);
        for (unsigned edit = 0; edit <= round % 3; edit++) {
            size_t at = random_next(&random) % length;
            file[at] = noise[random_next(&random) % (sizeof noise - 1)];
        }
        struct error error = {""};
        struct config *config = config_parse((struct text){file, length}, NULL, &error);
        ck_assert_msg(config || text_starts_with(text_of(error.text), text_of("/larder.conf:")),
                      "round %u: %s", round, error.text);
        config_release(config);
    }
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, scratch_enter, scratch_leave);
    tcase_add_loop_test(tests, however_it_is_typed_the_result_is_the_same, 0, COUNT_OF(samples));
    tcase_add_loop_test(tests, wide_encodings_are_read, 0, 2 * COUNT_OF(encodings));
    tcase_add_loop_test(tests, comments_leave_values_whole, 0, COUNT_OF(texts));
    tcase_add_loop_test(tests, a_mistake_is_named_without_giving_away_secrets, 0,
                        COUNT_OF(mistakes));
    tcase_add_test(tests, a_binary_file_is_refused);
    tcase_add_test(tests, an_empty_file_is_noticed);
    tcase_add_test(tests, a_long_line_is_kept_whole);
    tcase_add_test(tests, lists_repeat);
    tcase_add_test(tests, debians_memcached_conf_is_read);
    tcase_add_test(tests, damaged_files_load_or_name_a_line);
}
