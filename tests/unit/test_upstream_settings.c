/* What upstream_prepare accepts, and how it words a refusal. */
#include "suite.h"
#include "upstream/upstream.h"
#include "upstream/url.h"

#define QUERY (char *)"SELECT $1"

static char *header_lines[] = {(char *)"X-Good: 1", (char *)"hunter2", (char *)"A: hunter2\r\nB: 1",
                               (char *)"content-length: 5"};

static const struct {
    const char *url;
    const char *cause; /* NULL if it is accepted */
    struct cache_config config;
} cases[] = {
    {"ftp://host/{key}", "unknown scheme ftp://", {0}},
    {"user:hunter2@host", "must start with", {0}},
    {"memcached://host", NULL, {0}},
    {"MEMCACHED://[::1]:1/a{id}b{key}", NULL, {0}},
    {"MEMCACHEDS://user:hunter2@host", NULL, {0}},
    {"memcached://host", "ca_file does not apply", {.ca_file = (char *)"/dev/null"}},
    {"memcacheds://host", "cannot read /dev/null/ca", {.ca_file = (char *)"/dev/null/ca"}},
    {"memcacheds://host", "no certificate", {.ca_file = (char *)"/dev/null"}},
    {"memcached://", "needs a host", {0}},
    {"memcached://[::1", "needs a host", {0}},
    {"memcached://hôte", "percent-encode", {0}},
    {"memcached://host:0", "port", {0}},
    {"memcached://host:65536", "port", {0}},
    {"memcached://user:hunter2/x@host", "port", {0}},
    {"memcached://hunter2@host", "user:password@", {0}},
    {"memcached://user:hunter2%0D%0A@host", "control character", {0}},
    {"memcached://host/constant", "needs {key} or {id}", {0}},
    {"memcached://host/{name}", "only placeholders", {0}},
    {"memcached://host/{key}}", "only placeholders", {0}},
    {"memcached://host?timeout=1", "no options", {0}},
    {"memcached://host", "query does not apply", {.query = QUERY}},
    {"memcached://host", "header does not apply", {.headers = {header_lines, 1}}},
#ifdef HAVE_CURL
    {"https://user:hunter2@host/a/{id}?k={key}", NULL, {.headers = {header_lines, 1}}},
    {"http://host?k={key}", NULL, {0}},
    {"http://host/", "needs {key} or {id}", {0}},
    {"http://{key}.host/{id}", "after the host", {0}},
    {"http://host{key}", "after the host", {0}},
    {"http://host:{id}/", "after the host", {0}},
    {"http://{id}@host/{id}", "after the host", {0}},
    {"http://host/#{key}", "percent-encode", {0}},
    {"http://host/../{key}", ". or ..", {0}},
    {"http://host/{key}", "header 2 must have the form", {.headers = {header_lines, 2}}},
    {"http://host/{key}", "control character", {.headers = {header_lines + 2, 1}}},
    {"http://host/{key}", "framing", {.headers = {header_lines + 3, 1}}},
    {"http://host/{key}", "ca_file does not apply", {.ca_file = (char *)"/dev/null"}},
    {"https://host/{key}", "cannot read /dev/null/ca", {.ca_file = (char *)"/dev/null/ca"}},
#else
    {"https://host/{key}", "https:// needs libcurl", {0}},
#endif
#ifdef HAVE_HIREDIS
    {"redis://:hunter2@host/2", NULL, {0}},
    {"rediss://:hunter2@host/2", NULL, {0}},
    {"rediss://host", "cannot read /dev/null/ca", {.ca_file = (char *)"/dev/null/ca"}},
    {"redis://host/2{key}", NULL, {0}},
    {"redis://hunter2@host", ":password@", {0}},
    {"redis://host/99999999999", "too large", {0}},
    {"redis://host/2/constant", "needs {key} or {id}", {0}},
#else
    {"redis://host", "redis:// needs hiredis", {0}},
#endif
#ifdef HAVE_LIBPQ
    {"postgres://user:hunter2@[::1]:1/db?sslmode=require", NULL, {.query = QUERY}},
    {"postgresql:///db?host=/run/postgresql", NULL, {.query = QUERY}},
    {"postgresql:///db", NULL, {.query = QUERY}},
    {"postgresql://a:1,b/db?target_session_attrs=read-write", NULL, {.query = QUERY}},
    {"postgresql://a,,b/db", "one host", {.query = QUERY}},
    {"postgresql://a,b/db?port=1,2,3", "one port", {.query = QUERY}},
    {"postgresql://user:a@hunter2@host/db", "one host", {.query = QUERY}},
    {"postgresql://user:hunter2/a@host/db", "port", {.query = QUERY}},
    {"postgresql://user:hunter2%@host/db", "cannot read the URL", {.query = QUERY}},
    {"postgresql://host/db", "query is needed", {0}},
    {"postgresql://host/db", "query must use $1", {.query = (char *)"SELECT {id}"}},
    {"postgresql://host/db", "write_query is needed", {.query = QUERY, .write_through = true}},
    {"postgresql://host/db",
     "write_query must use $2",
     {.query = QUERY, .write_query = QUERY, .write_through = true}},
    {"postgresql://host/db",
     "delete_query is needed",
     {.query = QUERY,
      .write_query = (char *)"CALL put($1, $2)",
      .write_through = true,
      .delete_through = true}},
#else
    {"postgresql://host/db", "postgresql:// needs libpq", {.query = QUERY}},
#endif
};

START_TEST(settings_are_accepted_or_refused_by_name_without_secrets) {
    struct cache_config config = cases[_i].config;
    struct error error = {""};
    config.upstream = (char *)cases[_i].url;
    bool accepted = upstream_prepare(&config, &error) != NULL;
    const char *cause = cases[_i].cause;
    ck_assert_msg(cause ? !accepted && strstr(error.text, cause) : accepted, "%s gave \"%s\"",
                  config.upstream, error.text);
    ck_assert_ptr_null(strstr(error.text, "hunter2"));
}
END_TEST

START_TEST(a_url_is_split_and_its_credentials_decoded) {
    struct url url;
    struct error error;
    ck_assert(url_parse(&url, "x://a%3Ab:c:%40@d%@[::1]/p@q", 7, &error));
    ck_assert_str_eq(url.user, "a:b");
    ck_assert_str_eq(url.password, "c:@@d%");
    ck_assert_str_eq(url.host, "::1");
    ck_assert_uint_eq(url.port, 7);
    ck_assert_str_eq(url.path, "/p@q");
}
END_TEST

START_TEST(an_expansion_fits_exactly_or_not_at_all) {
    struct upstream_request request = {.key = text_of("p:{id}"), .id = text_of("{id}")};
    struct text template = text_of("%7B{key}{id}");
    char out[sizeof "{p:{id}{id}"];
    ck_assert(text_is(url_expand(out, sizeof out, template, &request, URL_RAW), "{p:{id}{id}"));
    ck_assert_ptr_null(url_expand(out, sizeof out - 1, template, &request, URL_RAW).data);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, settings_are_accepted_or_refused_by_name_without_secrets, 0,
                        COUNT_OF(cases));
    tcase_add_test(tests, a_url_is_split_and_its_credentials_decoded);
    tcase_add_test(tests, an_expansion_fits_exactly_or_not_at_all);
}
