#include "command/watch_command.h"

#include <stdlib.h>

#include "command/watch_invalidations.h"

enum { POLL_MILLISECONDS = 10 };

struct watch_job {
    struct job job;
    struct watcher *watcher;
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

static enum job_state pass_on(struct job *job, struct session *session) {
    struct watcher *watcher = CONTAINER_OF(job, struct watch_job, job)->watcher;
    bool busy = watch_take_lines(watcher, &session->output);
    session_wake_after(session, busy ? 0 : POLL_MILLISECONDS);
    return JOB_WAITING;
}

static void end(struct job *job) {
    struct watch_job *watching = CONTAINER_OF(job, struct watch_job, job);
    watch_unsubscribe(watching->watcher);
    free(watching);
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

/* Returns the reply. */
static const char *subscribe(struct session *session, unsigned wanted, struct text prefix) {
    bool too_many = false;
    struct watch_job *watching = malloc(sizeof *watching);
    struct watcher *watcher =
        watching ? watch_subscribe(session->engine->monitor.watch, wanted, prefix, &too_many)
                 : NULL;
    if (!watcher) {
        free(watching);
        return too_many ? "WATCHER_TOO_MANY log watcher limit reached"
                        : "WATCHER_FAILED failed to add log watcher";
    }
    *watching = (struct watch_job){{.step = pass_on, .end = end, .endless = true}, watcher};
    session->job = &watching->job;
    return "OK";
}

void watch_command_begin(struct session *session, const struct request *request) {
    unsigned wanted = 0;
    struct text prefix = text_of("");
    struct text words = request->words;
    if (text_is(text_next_word(&words), "invalidations"))
        watch_invalidations_begin(session, request, words);
    else if (!engine_config(session->engine)->watch_enabled)
        session_say(session, request, "CLIENT_ERROR watch commands not allowed");
    else if (!read_streams(request->words, &wanted, &prefix))
        session_say(session, request, "ERROR");
    else
        session_say(session, request, subscribe(session, wanted, prefix));
}
