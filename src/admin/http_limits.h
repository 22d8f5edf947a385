/* Bounds the admin port's connections in number, age and buffered input.
 *
 * libevent's HTTP server has no limit on connections, and its timeouts start again with each byte.
 * So this holds a reference to each connection's bufferevent, and ends a connection by raising a
 * timeout on it. The descriptor closes when that reference is dropped. */
#pragma once
#include <event2/bufferevent.h>

#include "base/common.h"

enum {
    HTTP_CONNECTIONS_MAX = 32,
    HTTP_CONNECTION_MILLISECONDS = 10000,
    HTTP_REQUEST_MAX = 16 * KIB
};

/* Starts zeroed. */
struct http_limits {
    struct http_connection {
        struct bufferevent *stream;
        int64_t ends_at;
    } oldest_first[HTTP_CONNECTIONS_MAX];
    size_t count;
};

/* For evhttp_set_bevcb. With no place free, the oldest connection makes way. */
struct bufferevent *http_limits_admit(struct event_base *base, void *argument);
/* Lets go of those that have finished, and ends those whose time is up. */
void http_limits_enforce(struct http_limits *limits, int64_t now);
