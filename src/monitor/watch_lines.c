#include "monitor/watch_lines.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>

enum { EVENT_MAX = 1024 };

PRINTF_LIKE(3, 4)
static void publish(struct watch *watch, enum watch_stream stream, const char *format, ...) {
    if (!watch_wanted(watch, stream))
        return;
    char line[EVENT_MAX];
    int64_t wall = clock_wall();
    int length = snprintf(line, sizeof line, "ts=%" PRId64 ".%06" PRId64 " gid=%" PRIu64 " ",
                          wall / 1000, wall % 1000 * 1000, ++watch->sequence);
    va_list arguments;
    va_start(arguments, format);
    length += vsnprintf(line + length, sizeof line - (size_t)length, format, arguments);
    va_end(arguments);
    INVARIANT(length < EVENT_MAX);
    watch_publish(watch, stream, text_of(""), (struct text){line, (size_t)length});
}

static int64_t seconds_left(int64_t deadline, int64_t now, int64_t never) {
    return deadline == CLOCK_NEVER ? never : max_i64(deadline - now + 999, 0) / 1000;
}

void watch_removal(struct watch *watch, const struct entry *entry, enum entry_change cause) {
    static const char *const causes[REMOVAL_CAUSES] = {"explicit", "replaced", "expired", "size",
                                                       "collected"};
    char key[TEXT_PERCENT_SIZE(KEY_MAX)];
    text_percent_encode(key, entry->key);
    if (watch_wanted(watch, WATCH_REMOVALS)) {
        char line[EVENT_MAX];
        snprintf(line, sizeof line, "key=%s cause=%s size=%zu\r\n", key, causes[cause],
                 (size_t)entry->value.length);
        watch_publish(watch, WATCH_REMOVALS, entry->key, text_of(line));
    }
    if (cause != REMOVED_SIZE)
        return;
    int64_t now = clock_now();
    publish(watch, WATCH_EVICTIONS,
            "type=eviction key=%s fetch=%s ttl=%" PRId64 " la=%" PRId64 " clsid=1 size=%zu\n", key,
            entry->fetched ? "yes" : "no", seconds_left(entry_deadline(entry), now, -1),
            max_i64(now - entry->accessed, 0) / 1000, (size_t)entry->value.length);
}

static const char *store_status(enum status status) {
    switch (status) {
    case STATUS_OK:
        return "stored";
    case STATUS_EXISTS:
        return "exists";
    case STATUS_NOT_FOUND:
        return "not_found";
    case STATUS_TOO_LARGE:
        return "too_large";
    case STATUS_NO_MEMORY:
        return "no_memory";
    default:
        return "not_stored";
    }
}

void watch_request(struct watch *watch, const struct request *request, const struct result *result,
                   int descriptor) {
    static const char *const modes[] = {"set", "add", "replace", "append", "prepend", "cas"};
    char key[TEXT_PERCENT_SIZE(KEY_MAX)];
    text_percent_encode(key, request->key);
    bool succeeded = result->status == STATUS_OK;
    size_t size = result->value.length;
    if (request->operation == OP_GET)
        publish(watch, WATCH_FETCHERS, "type=item_get key=%s status=%s clsid=%d cfd=%d size=%zu\n",
                key, succeeded ? "found" : "not_found", succeeded, descriptor, size);
    else if (request->operation == OP_STORE)
        publish(watch, WATCH_MUTATIONS,
                "type=item_store key=%s status=%s cmd=%s ttl=%" PRId64 " clsid=1 cfd=%d size=%zu\n",
                key, store_status(result->status), modes[request->mode],
                succeeded ? seconds_left(result->deadline, result->now, 0) : 0, descriptor, size);
    else if (request->operation == OP_DELETE && succeeded && !(request->options & WITH_INVALIDATE))
        publish(watch, WATCH_DELETIONS, "type=deleted key=%s cmd=%s clsid=1 size=%zu\n", key,
                request->dialect == DIALECT_META ? "md" : "delete", size);
}

void watch_connection(struct watch *watch, const struct peer *peer, const char *reason) {
    if (!watch_wanted(watch, WATCH_CONNECTIONS))
        return;
    char host[INET6_ADDRSTRLEN];
    unsigned port = peer_host(peer, host);
    publish(watch, WATCH_CONNECTIONS, "type=%s rip=%s rport=%u transport=%s%s%s cfd=%d\n",
            reason ? "conn_close" : "conn_new", port ? host : "unix", port, port ? "tcp" : "local",
            reason ? " reason=" : "", reason ? reason : "", peer->descriptor);
}
