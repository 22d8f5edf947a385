/* The event streams behind `watch`.
 *
 * Any thread may publish, even under a segment's lock. A line is copied into the buffer of each
 * watcher that wants it; one whose buffer is full misses lines and is told how many, so a slow
 * watcher slows nobody. */
#pragma once
#include <pthread.h>

#include "base/list.h"
#include "store/entry.h"

struct engine;
struct peer;
struct request;
struct result;
struct session;

enum watch_stream {
    WATCH_FETCHERS = 1 << 0,
    WATCH_MUTATIONS = 1 << 1,
    WATCH_EVICTIONS = 1 << 2,
    WATCH_DELETIONS = 1 << 3,
    WATCH_CONNECTIONS = 1 << 4,
    WATCH_REMOVALS = 1 << 5,
    WATCH_REQUESTS = WATCH_FETCHERS | WATCH_MUTATIONS | WATCH_DELETIONS,
};

struct watch {
    _Atomic unsigned streams; /* that anybody is watching */
    _Atomic unsigned count;
    _Atomic uint64_t sequence;
    struct engine *engine;
    pthread_mutex_t lock; /* guards the list and the watchers' buffers */
    struct list watchers;
};

struct watch *watch_create(struct engine *engine);
void watch_destroy(struct watch *watch);

static inline bool watch_wanted(const struct watch *watch, unsigned streams) {
    return LOAD_RELAXED(&watch->streams) & streams;
}

/* The `watch` command: the session does nothing else from then on. */
void watch_begin(struct session *session, const struct request *request);
/* `key` is for the watchers of removals that asked for a prefix. */
void watch_publish(struct watch *watch, enum watch_stream stream, struct text key,
                   struct text line);

/* These word the events, as memcached does; they are in events.c. */
void watch_removal(struct watch *watch, const struct entry *entry, enum entry_change cause);
void watch_request(struct watch *watch, const struct request *request, const struct result *result,
                   int descriptor);
/* `reason` is NULL for a new connection. */
void watch_connection(struct watch *watch, const struct peer *peer, const char *reason);
