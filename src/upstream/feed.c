#include "upstream/feed.h"

#include <strings.h>

#include "config/template.h"

#ifdef HAVE_HIREDIS
#define REDIS_FEED (&redis_feed_driver)
#else
#define REDIS_FEED NULL
#endif
#ifdef HAVE_LIBPQ
#define POSTGRESQL_FEED (&postgresql_feed_driver)
#else
#define POSTGRESQL_FEED NULL
#endif

static const struct scheme {
    const char *start;
    const struct feed_driver *driver;
    const char *library;
    bool uses_ca_file;
} schemes[] = {
    {"memcached://", &larder_feed_driver, NULL, false},
    {"memcacheds://", &larder_feed_driver, NULL, true},
    {"redis://", REDIS_FEED, "hiredis", false},
    {"rediss://", REDIS_FEED, "hiredis", true},
    {"postgresql://", POSTGRESQL_FEED, "libpq", false},
    {"postgres://", POSTGRESQL_FEED, "libpq", false},
};

/* Accepts NULL. */
static const struct scheme *find_scheme(const char *url) {
    for (size_t i = 0; url && i < COUNT_OF(schemes); i++)
        if (strncasecmp(url, schemes[i].start, strlen(schemes[i].start)) == 0)
            return &schemes[i];
    return NULL;
}

bool feed_uses_ca_file(const struct cache_config *config) {
    const struct scheme *scheme = find_scheme(config->follow);
    return scheme && scheme->uses_ca_file;
}

/* The URL is checked by the upstreams' code, whose errors name that setting. */
static bool blame_follow(struct error *error, const char *cause) {
    if (text_starts_with(text_of(cause), text_of("upstream: ")))
        cause += strlen("upstream: ");
    return error_set(error, "follow: %s", cause);
}

/* The upstream's template, if the upstream is of this driver's kind; else NULL. */
static const char *template_of_upstream(const struct cache_config *config,
                                        const struct feed_driver *driver) {
    const struct scheme *scheme = find_scheme(config->upstream);
    if (!scheme || scheme->driver != driver)
        return NULL;
    struct cache_config following_upstream = *config;
    following_upstream.follow = config->upstream;
    const char *template = NULL;
    struct error unused;
    driver->check(&following_upstream, &template, &unused);
    return template ? template : "{key}";
}

bool feed_prepare(const struct cache_config *config, struct feed_plan *plan, struct error *error) {
    const struct scheme *scheme = find_scheme(config->follow);
    if (!scheme)
        return error_set(error, "follow: only a larder, Redis or PostgreSQL tells of its changes; "
                                "give a URL that starts with memcached://, memcacheds://, "
                                "redis://, rediss:// or postgresql://");
    if (!scheme->driver)
        return error_set(error, "follow: %s needs %s, which this larder was built without",
                         scheme->start, scheme->library);
    if (config->ca_file && !config->upstream && !scheme->uses_ca_file)
        return error_set(error, "ca_file does not apply to following %s", scheme->start);
    *plan = (struct feed_plan){.driver = scheme->driver};
    struct error cause;
    if (!plan->driver->check(config, &plan->template, &cause))
        return blame_follow(error, cause.text);
    const char *upstreams = template_of_upstream(config, plan->driver);
    if (!plan->template)
        plan->template = upstreams ? upstreams : "{key}";
    plan->loads_from_larder = upstreams && plan->driver == &larder_feed_driver;
    plan->shares_keys = plan->loads_from_larder && strcmp(upstreams, plan->template) == 0;
    return template_check(text_of(plan->template), &config->keys, &cause) ||
           blame_follow(error, cause.text);
}
