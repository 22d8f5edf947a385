/* The drivers behind upstream_prepare. Each exists only if its library was found. */
#pragma once
#include "upstream/upstream.h"

extern const struct upstream_driver http_driver;
extern const struct upstream_driver memcached_driver;
extern const struct upstream_driver redis_driver;
extern const struct upstream_driver postgresql_driver;

/* Causes that every driver words alike. */
#define CAUSE_TOO_LARGE "the value is larger than max_load_size"
#define CAUSE_NO_MEMORY "out of memory"
#define CAUSE_RUBBISH "the reply does not follow the protocol"

/* The longest lifetime a driver reports, in seconds: beyond any clock, yet far from overflow. */
#define TTL_SECONDS_MAX ((int64_t)1 << 40)

static inline struct upstream_reply reply_of(enum upstream_status status, const char *cause) {
    return (struct upstream_reply){.status = status, .ttl = UPSTREAM_NO_TTL, .cause = cause};
}
