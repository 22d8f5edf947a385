#include "admin/http_limits.h"

#include <event2/event.h>
#include <string.h>

#include "base/clock.h"

/* Freeing a bufferevent clears its callbacks. */
static bool has_finished(const struct http_connection *connection) {
    bufferevent_event_cb on_event = NULL;
    bufferevent_getcb(connection->stream, NULL, NULL, &on_event, NULL);
    return !on_event;
}

static void dismiss(struct http_limits *limits, size_t place) {
    struct http_connection *connection = &limits->oldest_first[place];
    bufferevent_trigger_event(connection->stream, BEV_EVENT_TIMEOUT | BEV_EVENT_READING, 0);
    bufferevent_decref(connection->stream);
    memmove(connection, connection + 1, (--limits->count - place) * sizeof *connection);
}

void http_limits_enforce(struct http_limits *limits, int64_t now) {
    for (size_t place = limits->count; place-- > 0;)
        if (now >= limits->oldest_first[place].ends_at ||
            has_finished(&limits->oldest_first[place]))
            dismiss(limits, place);
}

struct bufferevent *http_limits_admit(struct event_base *base, void *argument) {
    struct http_limits *limits = argument;
    int64_t now = clock_now();
    http_limits_enforce(limits, now);
    if (limits->count == HTTP_CONNECTIONS_MAX)
        dismiss(limits, 0);
    struct bufferevent *stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
    if (!stream)
        return NULL;
    bufferevent_setwatermark(stream, EV_READ, 0, 2 * (size_t)HTTP_REQUEST_MAX);
    bufferevent_incref(stream);
    limits->oldest_first[limits->count++] =
        (struct http_connection){stream, clock_after(now, HTTP_CONNECTION_MILLISECONDS)};
    return stream;
}
