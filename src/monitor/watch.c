#include "monitor/watch.h"

#include <stdio.h>
#include <stdlib.h>

#include "command/commands.h"
#include "memory/budget.h"

#define BUFFER_SIZE (256 * KIB)
enum { WATCHERS_MAX = 32, POLL_MILLISECONDS = 10 };

struct watcher {
    struct job job;
    struct list link;
    struct watch *watch;
    unsigned streams;
    size_t prefix_length;
    char prefix[KEY_MAX];
    uint64_t skipped;
    size_t length;
    char buffer[BUFFER_SIZE];
};

/* memcached's other streams are accepted, and have nothing to report. */
static const struct {
    const char *name;
    unsigned stream;
} streams[] = {
    {"fetchers", WATCH_FETCHERS},
    {"mutations", WATCH_MUTATIONS},
    {"evictions", WATCH_EVICTIONS},
    {"deletions", WATCH_DELETIONS},
    {"connevents", WATCH_CONNECTIONS},
    {"removals", WATCH_REMOVALS},
    {"rawcmds", 0},
    {"sysevents", 0},
    {"proxyreqs", 0},
    {"proxyevents", 0},
    {"proxyuser", 0},
};

struct watch *watch_create(struct engine *engine) {
    struct watch *watch = calloc(1, sizeof *watch);
    if (!watch)
        return NULL;
    watch->engine = engine;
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
        engine_count(watch->engine, fits ? SERVER_WATCHER_SENT : SERVER_WATCHER_SKIPPED, 1);
        if (fits)
            watcher->length =
                (size_t)(text_put(watcher->buffer + watcher->length, line) - watcher->buffer);
        else
            watcher->skipped++;
    }
    pthread_mutex_unlock(&watch->lock);
}

static enum job_state pass_on(struct job *job, struct session *session) {
    struct watcher *watcher = CONTAINER_OF(job, struct watcher, job);
    pthread_mutex_lock(&watcher->watch->lock);
    size_t length = watcher->length;
    output_write(&session->output, (struct text){watcher->buffer, length});
    if (watcher->skipped)
        output_format(&session->output, "skipped=%llu\r\n", (unsigned long long)watcher->skipped);
    watcher->length = watcher->skipped = 0;
    pthread_mutex_unlock(&watcher->watch->lock);
    session_wake_after(session, length > BUFFER_SIZE / 16 ? 0 : POLL_MILLISECONDS);
    return JOB_WAITING;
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

static void end_watcher(struct job *job) {
    struct watcher *watcher = CONTAINER_OF(job, struct watcher, job);
    pthread_mutex_lock(&watcher->watch->lock);
    list_remove(&watcher->link);
    recount(watcher->watch);
    pthread_mutex_unlock(&watcher->watch->lock);
    budget_release(sizeof *watcher);
    free(watcher);
}

/* The word after `removals` is its prefix. */
static bool read_streams(struct text words, unsigned *wanted, struct text *prefix) {
    *wanted = words.length ? 0 : WATCH_FETCHERS;
    for (struct text word; (word = text_next_word(&words)).length;) {
        size_t i = 0;
        while (i < COUNT_OF(streams) && !text_is(word, streams[i].name))
            i++;
        if (i == COUNT_OF(streams))
            return false;
        *wanted |= streams[i].stream;
        if (streams[i].stream == WATCH_REMOVALS)
            *prefix = text_next_word(&words);
    }
    return prefix->length <= KEY_MAX;
}

static const char *add_watcher(struct session *session, unsigned wanted, struct text prefix) {
    struct watch *watch = session->engine->watch;
    struct watcher *watcher = malloc(sizeof *watcher);
    if (!watcher)
        return "WATCHER_FAILED failed to add log watcher";
    budget_charge(sizeof *watcher);
    watcher->job = (struct job){.step = pass_on, .end = end_watcher, .endless = true};
    watcher->watch = watch;
    watcher->streams = wanted;
    watcher->prefix_length = prefix.length;
    watcher->length = watcher->skipped = 0;
    text_put(watcher->prefix, prefix);
    pthread_mutex_lock(&watch->lock);
    bool too_many = watch->count == WATCHERS_MAX;
    list_append(&watch->watchers, &watcher->link);
    if (too_many)
        list_remove(&watcher->link);
    recount(watch);
    pthread_mutex_unlock(&watch->lock);
    if (too_many) {
        end_watcher(&watcher->job);
        return "WATCHER_TOO_MANY log watcher limit reached";
    }
    session->job = &watcher->job;
    return "OK";
}

void watch_begin(struct session *session, const struct request *request) {
    unsigned wanted = 0;
    struct text prefix = text_of("");
    if (!engine_config(session->engine)->watch_enabled)
        control_say(session, request, "CLIENT_ERROR watch commands not allowed");
    else
        control_say(session, request,
                    read_streams(request->words, &wanted, &prefix)
                        ? add_watcher(session, wanted, prefix)
                        : "ERROR");
}
