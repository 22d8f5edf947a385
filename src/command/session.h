/* The state of one connection's conversation (a session) and of the worker that serves it (an
 * executor). Both belong to that worker's thread. pipeline.h runs a session; the files between the
 * two carry out one kind of request each, inside executor_begin unless a comment says otherwise. */
#pragma once
#include "base/tags.h"
#include "command/engine.h"
#include "protocol/protocol.h"

enum { BATCH_MAX = 64 };

/* One request of a batch. */
struct step {
    struct request request;
    struct probe probe;
    struct cache *cache;
    struct parser parser_after;
    size_t taken; /* input, up to and including this request */
};

/* What one worker needs to carry out requests. */
struct executor {
    struct engine *engine;
    struct loader_worker loader;
    int64_t now;
    struct flash_reader *flash_reader; /* NULL without flash */
    const struct flash_fetch *fetched; /* what the request being planned has had from flash */
    struct hotkeys_sampler sampler;
    struct list weak_chunks; /* records of the weak entries of its connections (weak_keys.h) */
    struct list orphans; /* those of closed connections, whose entries are still to be removed */
    struct step steps[BATCH_MAX];
    char keys[BATCH_MAX][KEY_MAX];
    char scratch[VALUE_INLINE_MAX];
    struct tag_set tags; /* of the value being planned */
};

struct session;

enum job_state { JOB_BUSY, JOB_WAITING, JOB_DONE };

/* Work that a session does instead of reading further requests. */
struct job {
    /* Does a moment's work. After JOB_WAITING the job sees to it that the session is woken. */
    enum job_state (*step)(struct job *job, struct session *session);
    /* When it is done, or the session closes, which is outside an epoch. */
    void (*end)(struct job *job);
    bool endless;
    size_t bulk; /* what it holds of the reserve until it ends */
    /* If it is set, an endless job gets the input that would be ignored. */
    void (*take_input)(struct job *job, struct session *session, struct text input);
};

enum session_state {
    SESSION_READING, /* it has used all the input that it can */
    SESSION_YIELDED, /* it has more to do, once others have had a turn */
    SESSION_FULL,    /* it has more to do, once some output has been sent */
    SESSION_WAITING, /* `wake` will be called */
    SESSION_CLOSING, /* once its output has been sent */
};

struct session {
    struct executor *executor;
    struct engine *engine;
    struct parser parser;
    struct output output;
    enum session_state state;
    bool failed; /* it is closing because of what the client sent */

    struct request *receiving; /* a write whose large body is arriving */
    size_t received;
    struct part
        *skip_placeholder; /* holds back the reply to a request whose body is being skipped */
    struct job *job;
    struct list loads; /* reads that are waiting for the loader, or for flash */
    unsigned load_count;
    unsigned postponed_count; /* of those, the ones that are to be read again (waiting_reads.h) */
    size_t unsent_loaded;     /* what it last told reserve_count_unsent_loaded */
    struct first_look {
        uint64_t cas; /* 0 unless the next read has looked at this entry already, and had to wait */
        int64_t accessed;
        bool fetched;
    } first_look;
    bool get_failed; /* this and the next are about the text get being carried out */
    struct get_group *get_group;

    /* Asks the owner to run the session again, later. It must not do so, or close it, at once. */
    void (*wake)(struct session *session);
    struct event *timer;
    struct reserve_claim claim;  /* for the next request, if it found no memory */
    size_t claimed;              /* what that asked for; 0 while there is no such request */
    unsigned flash_gets;         /* of the reads that wait, those that have ever waited for flash */
    struct session_fetch *fetch; /* this and the next are for the next request (flash_write.h) */
    int64_t flash_wait_ends_us;
    uint64_t id;
    struct list weak_chunks;
    uint32_t weak_serial;
    struct peer peer;
};

void executor_init(struct executor *executor, struct engine *engine, unsigned index,
                   struct event_base *base, struct mailbox *mailbox);
/* Brackets pipeline_peek and pipeline_run, and is an epoch. */
void executor_begin(struct executor *executor);
void executor_end(struct executor *executor);

/* Where the rest of a large body belongs. The owner may read straight into it, if it has no other
 * input left over, and add the count to `received`. */
static inline struct iovec session_body_space(const struct session *session) {
    const struct request *request = session->receiving;
    if (!request)
        return (struct iovec){0};
    return (struct iovec){request->blob->data + session->received,
                          request->value.length - session->received};
}

/* For a request that begins now. */
static inline uint64_t session_stamp(const struct session *session) {
    return purges_stamp(&session->engine->catalog->purges, session->executor->now);
}

/* Whether it streams for ever, and takes no further request. */
bool session_is_watching(const struct session *session);
void session_wake_after(struct session *session, int64_t milliseconds);
/* A line in reply to a text command, unless it said noreply. */
void session_say(struct session *session, const struct request *request, const char *line);
/* For a request that found no memory for a value of that length. Returns true if the session now
 * waits, and is to try the request again when woken; false if waiting would not help. */
bool session_wait_for_memory(struct session *session, size_t length);
/* The same, for a read that must expand its value. */
bool session_wait_for_reply_memory(struct session *session, size_t length);
/* The bulk that a write holds while it waits for loads or for its upstream. It is 0 while the write
 * queues for memory, as its claim then tells the reserve of that bulk. */
size_t session_parked_bulk(const struct session *session);
/* When a request has been carried out or refused. */
static inline void session_end_claim(struct session *session) {
    if (LIKELY(!session->claimed))
        return;
    reserve_end_claim(&session->claim);
    session->claimed = 0;
}
/* For a request that must not run before the session's pending loads and flash reads have ended.
 * Those may need the memory that it has claimed, so it gives that up. */
static inline void session_wait_for_earlier_reads(struct session *session) {
    session_end_claim(session);
    session->state = SESSION_WAITING;
}
