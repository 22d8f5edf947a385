/* How the files of this folder call each other. Unless a comment says otherwise, all run inside
 * executor_begin. */
#pragma once
#include "command/session.h"

enum job_state { JOB_BUSY, JOB_WAITING, JOB_DONE };

/* Work that a session does instead of reading further requests. */
struct job {
    /* Does a moment's work. After JOB_WAITING the job sees to it that the session is woken. */
    enum job_state (*step)(struct job *job, struct session *session);
    /* When it is done, or the session closes, which is outside an epoch. */
    void (*end)(struct job *job);
    bool endless;
};

void session_wake_after(struct session *session, int64_t milliseconds);

/* read.c */
void read_execute(struct session *session, struct step *step);
void read_inspect(struct session *session, struct step *step);
void read_refresh(struct session *session, const struct request *request);
/* Whether the session waits for a load of this key. It is woken when that ends. */
bool read_is_pending(const struct session *session, struct text key);
/* Outside an epoch. */
void read_abandon_all(struct session *session);

/* write.c */
void write_execute(struct session *session, struct step *step);
/* For a store whose body will not be read. */
void write_refuse(struct session *session, struct step *step, enum status status);
/* Counts and answers a request that has been carried out. `session` may be NULL if it has closed.
 */
void write_conclude(struct session *session, const struct cache *cache, uint64_t hash,
                    const struct request *request, const struct result *result);

/* sweep.c */
void delete_prefix_begin(struct session *session, const struct request *request);

/* dump.c */
enum { SLAB_CLASSES = 64 }; /* that clients may ask for */
enum dump_format { DUMP_METADATA, DUMP_KEYS, DUMP_CACHE };
/* `limit` is the most entries to list. */
void dump_begin(struct session *session, enum dump_format format, uint64_t limit);

/* write_through.c */
void write_through_begin(struct session *session, struct step *step);

/* ownership.c: the weak entries that a session has written. */
bool weak_keys_add(struct session *session, const struct cache *cache, uint64_t hash);
void weak_keys_give_up(struct session *session);

/* control.c: everything that names no key. */
void control_execute(struct session *session, const struct request *request);
/* A line in reply to a text command, unless it said noreply. */
void control_say(struct session *session, const struct request *request, const char *line);

/* stats.c */
void stats_execute(struct session *session, const struct request *request);

/* observe.c: tells watchers, `stats detail` and the samplers of a request on a key. */
void observe_slowly(struct session *session, uint64_t hash, const struct request *request,
                    const struct result *result);
void observe_load(struct executor *executor, const struct entry *entry);
static inline void observe(struct session *session, uint64_t hash, const struct request *request,
                           const struct result *result) {
    const struct engine *engine = session->engine;
    if (UNLIKELY((session->executor->sampler.countdown -= request->operation == OP_GET) < 0 ||
                 sizing_samples(&engine->sizing, hash) || LOAD_RELAXED(&engine->detail->enabled) ||
                 watch_wanted(engine->watch, WATCH_REQUESTS)))
        observe_slowly(session, hash, request, result);
}
