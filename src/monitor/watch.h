/* The event streams behind `watch`.
 *
 * Any thread may publish, even under a segment's lock. A line is copied into the buffer of each
 * watcher that wants it; one whose buffer is full misses lines and is told how many, so a slow
 * watcher slows nobody. */
#pragma once
#include <pthread.h>

#include "base/list.h"
#include "monitor/server_counters.h"
#include "protocol/output.h"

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
    _Atomic unsigned streams; /* a bit for each stream that has a watcher */
    _Atomic unsigned count;
    _Atomic uint64_t sequence;
    const struct counters *counters; /* the server's */
    pthread_mutex_t lock;            /* guards the list and the watchers' buffers */
    struct list watchers;
};

struct watch *watch_create(const struct counters *counters);
void watch_destroy(struct watch *watch);

static inline bool watch_wanted(const struct watch *watch, unsigned streams) {
    return LOAD_RELAXED(&watch->streams) & streams;
}

/* One client's subscription. `prefix` limits the removals that it hears of. NULL if there is no
 * memory, or if there are too many watchers, which sets `*too_many`. */
struct watcher *watch_subscribe(struct watch *watch, unsigned streams, struct text prefix,
                                bool *too_many);
void watch_unsubscribe(struct watcher *watcher);
/* Moves the lines that are waiting to `output`. Returns whether there were so many that the caller
 * should come back at once. */
bool watch_take_lines(struct watcher *watcher, struct output *output);

/* `key` is for the watchers of removals that asked for a prefix. */
void watch_publish(struct watch *watch, enum watch_stream stream, struct text key,
                   struct text line);
