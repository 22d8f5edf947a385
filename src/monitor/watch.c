#include "monitor/watch.h"

#include <stdio.h>
#include <stdlib.h>

#include "memory/reserve.h"

#define BUFFER_SIZE (256 * KIB)
enum { WATCHERS_MAX = 32 };

struct watcher {
    struct list link;
    struct watch *watch;
    unsigned streams;
    size_t prefix_length;
    char prefix[KEY_MAX];
    uint64_t skipped;
    size_t length;
    char buffer[BUFFER_SIZE];
};

struct watch *watch_create(const struct counters *counters) {
    struct watch *watch = calloc(1, sizeof *watch);
    if (!watch)
        return NULL;
    watch->counters = counters;
    pthread_mutex_init(&watch->lock, NULL);
    list_init(&watch->watchers);
    return watch;
}

void watch_destroy(struct watch *watch) {
    free(watch);
}

void watch_publish(struct watch *watch, enum watch_stream stream, struct text key,
                   struct text line) {
    pthread_mutex_lock(&watch->lock);
    LIST_EACH (node, &watch->watchers) {
        struct watcher *watcher = CONTAINER_OF(node, struct watcher, link);
        if (!(watcher->streams & stream))
            continue;
        if (stream == WATCH_REMOVALS &&
            !text_starts_with(key, (struct text){watcher->prefix, watcher->prefix_length}))
            continue;
        bool fits = !watcher->skipped && line.length <= BUFFER_SIZE - watcher->length;
        counters_add(watch->counters, fits ? SERVER_WATCHER_SENT : SERVER_WATCHER_SKIPPED, 1);
        if (fits)
            watcher->length =
                (size_t)(text_put(watcher->buffer + watcher->length, line) - watcher->buffer);
        else
            watcher->skipped++;
    }
    pthread_mutex_unlock(&watch->lock);
}

bool watch_take_lines(struct watcher *watcher, struct output *output) {
    pthread_mutex_lock(&watcher->watch->lock);
    size_t length = watcher->length;
    output_write(output, (struct text){watcher->buffer, length});
    if (watcher->skipped)
        output_format(output, "skipped=%llu\r\n", (unsigned long long)watcher->skipped);
    watcher->length = watcher->skipped = 0;
    pthread_mutex_unlock(&watcher->watch->lock);
    return length > BUFFER_SIZE / 16;
}

/* With the lock. */
static void recount(struct watch *watch) {
    unsigned wanted = 0;
    unsigned count = 0;
    LIST_EACH (node, &watch->watchers) {
        wanted |= CONTAINER_OF(node, struct watcher, link)->streams;
        count++;
    }
    watch->streams = wanted;
    watch->count = count;
}

void watch_unsubscribe(struct watcher *watcher) {
    pthread_mutex_lock(&watcher->watch->lock);
    list_remove(&watcher->link);
    recount(watcher->watch);
    pthread_mutex_unlock(&watcher->watch->lock);
    reserve_release_standing(sizeof *watcher);
    free(watcher);
}

struct watcher *watch_subscribe(struct watch *watch, unsigned streams, struct text prefix,
                                bool *too_many) {
    *too_many = false;
    struct watcher *watcher = malloc(sizeof *watcher);
    if (!watcher)
        return NULL;
    reserve_charge_standing(sizeof *watcher);
    watcher->watch = watch;
    watcher->streams = streams;
    watcher->prefix_length = prefix.length;
    watcher->length = watcher->skipped = 0;
    text_put(watcher->prefix, prefix);
    list_init(&watcher->link);
    pthread_mutex_lock(&watch->lock);
    *too_many = watch->count == WATCHERS_MAX;
    if (!*too_many)
        list_append(&watch->watchers, &watcher->link);
    recount(watch);
    pthread_mutex_unlock(&watch->lock);
    if (!*too_many)
        return watcher;
    watch_unsubscribe(watcher);
    return NULL;
}
