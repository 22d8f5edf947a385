#include "command/watch_invalidations.h"

#include <stdlib.h>

#include "config/scan.h"
#include "loader/follower.h"

/* A stream sleeps until the next change wakes it. But when all streams together have just sent
 * about GATHER_BYTES, it waits for a timer instead, so that changes travel together and writers
 * are spared the waking. */
enum { GATHER_BYTES = 2 * KIB, GATHER_MILLISECONDS = 1, READ_BYTES = 8 * KIB };

struct invalidations {
    struct job job;
    struct change_reader reader;
    struct session *session; /* NULL once it has closed */
    bool asleep;             /* until the reader's alarm has been delivered */
    uint64_t heartbeats_owed;
    uint64_t heartbeats_due_at; /* the position that the reader must reach first; 0 until known */
    char prefix[TEXT_PERCENT_SIZE(KEY_MAX)]; /* encoded, as keys are in the log */
};

static struct change_log *log_of(const struct session *session) {
    return &session->engine->catalog->changes;
}

static const char *objection_to_watching(const struct config *config) {
    if (!config->watch_enabled)
        return "CLIENT_ERROR watch commands not allowed";
    return config->dump_enabled ? NULL : "CLIENT_ERROR watch invalidations not allowed with -X";
}

static void send_line(struct session *session, uint64_t position, struct text line) {
    char *end = output_reserve(&session->output, TEXT_U64_MAX + line.length + sizeof " \r\n");
    if (!end)
        return;
    end = stpcpy(text_put_u64(end, position), " ");
    output_commit(&session->output, stpcpy(text_put(end, line), "\r\n"));
}

/* Returns how many bytes of the log it has dealt with. */
static size_t send_changes(struct invalidations *stream, struct session *session) {
    char buffer[READ_BYTES];
    uint64_t position = stream->reader.position;
    struct text lines = change_log_read(log_of(session), &stream->reader, buffer, sizeof buffer);
    if (!lines.data) {
        send_line(session, stream->reader.position, text_of("gap"));
        return 0;
    }
    struct text prefix = text_of(stream->prefix);
    for (struct text rest = lines; rest.length;) {
        const char *end = memchr(rest.data, '\n', rest.length);
        struct text line = scan_first(rest, (size_t)(end - rest.data));
        rest = scan_skip(rest, line.length + 1);
        position += line.length + 1;
        if (notice_line_concerns(line, prefix))
            send_line(session, position, line);
    }
    return lines.length;
}

/* Sends one if all earlier changes have been sent. Returns whether to call again without waiting.
 */
static bool send_heartbeat(struct invalidations *stream, struct session *session) {
    if (!stream->heartbeats_due_at) {
        if (!followers_have_reported(session->engine->catalog, session->executor->now))
            return false;
        stream->heartbeats_due_at = change_log_end(log_of(session));
    }
    if (stream->reader.position >= stream->heartbeats_due_at) {
        send_line(session, stream->reader.position, text_of("heartbeat"));
        stream->heartbeats_owed--;
    }
    return stream->heartbeats_owed > 0;
}

static enum job_state step(struct job *job, struct session *session) {
    struct invalidations *stream = CONTAINER_OF(job, struct invalidations, job);
    const char *objection = objection_to_watching(engine_config(session->engine));
    if (objection) {
        output_line(&session->output, objection);
        session->state = SESSION_CLOSING;
        return JOB_DONE;
    }
    size_t taken = send_changes(stream, session);
    bool busy = stream->heartbeats_owed && send_heartbeat(stream, session);
    if (busy || taken > READ_BYTES - NOTICE_LINE_MAX)
        return JOB_BUSY;
    bool gathers = taken * log_of(session)->readers >= GATHER_BYTES;
    if (!gathers && !stream->asleep) {
        stream->asleep = change_log_sleep(log_of(session), &stream->reader);
        if (!stream->asleep)
            return JOB_BUSY;
    }
    if (gathers || stream->heartbeats_owed)
        session_wake_after(session, GATHER_MILLISECONDS);
    return JOB_WAITING;
}

/* Each line from the follower asks for a heartbeat. */
static void take_input(struct job *job, struct session *session, struct text input) {
    struct invalidations *stream = CONTAINER_OF(job, struct invalidations, job);
    for (size_t i = 0; i < input.length; i++)
        stream->heartbeats_owed += input.data[i] == '\n';
    stream->heartbeats_due_at = 0;
    session_wake_after(session, 0);
}

static void on_alarm(struct message *message) {
    struct invalidations *stream = CONTAINER_OF(message, struct invalidations, reader.alarm);
    stream->asleep = false;
    if (stream->session)
        stream->session->wake(stream->session);
    else
        free(stream);
}

/* If the alarm is on its way, on_alarm frees the stream. */
static void end(struct job *job) {
    struct invalidations *stream = CONTAINER_OF(job, struct invalidations, job);
    bool alarm_unposted = change_log_leave(log_of(stream->session), &stream->reader, clock_now());
    stream->session = NULL;
    if (!stream->asleep || alarm_unposted)
        free(stream);
}

struct arguments {
    struct text prefix;
    bool resumes;
    uint64_t id, position;
};

/* [prefix] [resume=ID:POSITION] */
static bool read_arguments(struct text words, struct arguments *arguments) {
    *arguments = (struct arguments){.prefix = text_of("")};
    struct text word = text_next_word(&words);
    if (!text_starts_with(word, text_of("resume="))) {
        arguments->prefix = word;
        word = text_next_word(&words);
    }
    if (arguments->prefix.length > KEY_MAX || text_next_word(&words).length)
        return false;
    if (!word.length)
        return true;
    arguments->resumes = true;
    if (!scan_accept(&word, "resume="))
        return false;
    return notice_read_id(scan_word(&word, true, ""), &arguments->id) && scan_accept(&word, ":") &&
           text_to_u64(word, &arguments->position);
}

static void send_opening(struct invalidations *stream, const struct arguments *arguments) {
    struct change_log *log = log_of(stream->session);
    bool resumed = arguments->resumes && arguments->id == log->id &&
                   change_log_resume(log, &stream->reader, arguments->position);
    char line[sizeof "resumed " + NOTICE_ID_DIGITS];
    *notice_put_id(stpcpy(line, resumed ? "resumed " : "started "), log->id) = '\0';
    output_line(&stream->session->output, "OK");
    send_line(stream->session, stream->reader.position, text_of(line));
}

void watch_invalidations_begin(struct session *session, const struct request *request,
                               struct text words) {
    struct arguments arguments;
    const char *objection = objection_to_watching(engine_config(session->engine));
    if (!objection && !read_arguments(words, &arguments))
        objection = "CLIENT_ERROR usage: watch invalidations [prefix] [resume=ID:POSITION]";
    if (objection) {
        session_say(session, request, objection);
        return;
    }
    struct invalidations *stream = malloc(sizeof *stream);
    if (stream)
        *stream = (struct invalidations){
            .job = {.step = step, .end = end, .take_input = take_input, .endless = true},
            .reader = {.mailbox = session->executor->loader.mailbox, .wake = on_alarm},
            .session = session};
    if (!stream || !change_log_join(log_of(session), &stream->reader)) {
        free(stream);
        session_say(session, request, "SERVER_ERROR out of memory");
        return;
    }
    text_percent_encode(stream->prefix, arguments.prefix);
    send_opening(stream, &arguments);
    session->job = &stream->job;
}
