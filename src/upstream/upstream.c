#include "upstream/drivers.h"

#include <ctype.h>
#include <strings.h>

#include "upstream/feed.h"
#include "upstream/url.h"

#ifdef HAVE_CURL
#define HTTP_DRIVER (&http_driver)
#else
#define HTTP_DRIVER NULL
#endif
#ifdef HAVE_HIREDIS
#define REDIS_DRIVER (&redis_driver)
#else
#define REDIS_DRIVER NULL
#endif
#ifdef HAVE_LIBPQ
#define POSTGRESQL_DRIVER (&postgresql_driver)
#else
#define POSTGRESQL_DRIVER NULL
#endif

enum setting_group { HEADERS = 1, CA_FILE = 2, QUERIES = 4 };

static const struct scheme {
    const char *name;
    const struct upstream_driver *driver;
    const char *library;
    unsigned settings;
} schemes[] = {
    {"http", HTTP_DRIVER, "libcurl", HEADERS},
    {"https", HTTP_DRIVER, "libcurl", HEADERS | CA_FILE},
    {"memcached", &memcached_driver, NULL, 0},
    {"memcacheds", &memcached_driver, NULL, CA_FILE},
    {"redis", REDIS_DRIVER, "hiredis", 0},
    {"rediss", REDIS_DRIVER, "hiredis", CA_FILE},
    {"postgresql", POSTGRESQL_DRIVER, "libpq", QUERIES},
    {"postgres", POSTGRESQL_DRIVER, "libpq", QUERIES},
};

static const struct scheme *find_scheme(const char *url, struct error *error) {
    size_t length = 0;
    while (isalnum((unsigned char)url[length]))
        length++;
    bool named = length && strncmp(url + length, "://", strlen("://")) == 0;
    for (size_t i = 0; named && i < COUNT_OF(schemes); i++)
        if (strlen(schemes[i].name) == length && strncasecmp(url, schemes[i].name, length) == 0)
            return &schemes[i];
    const char *known = "http://, https://, memcached://, memcacheds://, redis://, rediss:// "
                        "or postgresql://";
    if (named)
        error_set(error, "upstream: unknown scheme %.*s://; use %s", (int)length, url, known);
    else
        error_set(error, "upstream: the URL must start with %s", known);
    return NULL;
}

static bool check_settings_apply(const struct scheme *scheme, const struct cache_config *config,
                                 struct error *error) {
    const struct {
        const char *name;
        enum setting_group group;
        bool present;
    } settings[] = {
        {"header", HEADERS, config->headers.count > 0},
        {"ca_file", CA_FILE, config->ca_file && !feed_uses_ca_file(config)},
        {"query", QUERIES, config->query != NULL},
        {"write_query", QUERIES, config->write_query != NULL},
        {"delete_query", QUERIES, config->delete_query != NULL},
    };
    for (size_t i = 0; i < COUNT_OF(settings); i++)
        if (settings[i].present && !(scheme->settings & settings[i].group))
            return error_set(error, "%s does not apply to an upstream of scheme %s://",
                             settings[i].name, scheme->name);
    return true;
}

const struct upstream_driver *upstream_prepare(const struct cache_config *config,
                                               struct error *error) {
    const struct scheme *scheme = find_scheme(config->upstream, error);
    if (!scheme)
        return NULL;
    if (!scheme->driver) {
        error_set(error, "upstream: %s:// needs %s, which this larder was built without",
                  scheme->name, scheme->library);
        return NULL;
    }
    if (!check_settings_apply(scheme, config, error) || !scheme->driver->check(config, error))
        return NULL;
    bool usable = (scheme->settings & QUERIES) ? url_check_no_placeholders(config, error)
                                               : url_check_placeholders(config, error);
    return usable ? scheme->driver : NULL;
}
