#include "admin/visitors.h"

#include <event2/event.h>
#include <string.h>

#include "base/clock.h"

/* Freeing a bufferevent clears its callbacks. */
static bool has_finished(const struct visitor *visitor) {
    bufferevent_event_cb on_event = NULL;
    bufferevent_getcb(visitor->stream, NULL, NULL, &on_event, NULL);
    return !on_event;
}

static void dismiss(struct visitors *visitors, size_t place) {
    struct visitor *visitor = &visitors->oldest_first[place];
    bufferevent_trigger_event(visitor->stream, BEV_EVENT_TIMEOUT | BEV_EVENT_READING, 0);
    bufferevent_decref(visitor->stream);
    memmove(visitor, visitor + 1, (--visitors->count - place) * sizeof *visitor);
}

void visitors_sweep(struct visitors *visitors, int64_t now) {
    for (size_t place = visitors->count; place-- > 0;)
        if (now >= visitors->oldest_first[place].ends_at ||
            has_finished(&visitors->oldest_first[place]))
            dismiss(visitors, place);
}

struct bufferevent *visitors_admit(struct event_base *base, void *argument) {
    struct visitors *visitors = argument;
    int64_t now = clock_now();
    visitors_sweep(visitors, now);
    if (visitors->count == VISITORS_MAX)
        dismiss(visitors, 0);
    struct bufferevent *stream = bufferevent_socket_new(base, -1, BEV_OPT_CLOSE_ON_FREE);
    if (!stream)
        return NULL;
    bufferevent_setwatermark(stream, EV_READ, 0, 2 * (size_t)VISITOR_REQUEST_MAX);
    bufferevent_incref(stream);
    visitors->oldest_first[visitors->count++] =
        (struct visitor){stream, clock_after(now, VISITOR_MILLISECONDS)};
    return stream;
}
