/* The latest changes to this larder's entries, for the larders that follow it.
 *
 * The log is a ring of bytes with one notice on each line. A *position* counts the bytes that were
 * ever written, so it numbers the lines. The ring exists only while somebody reads it, and for a
 * short while after, so that a reader whose connection broke can resume where it was.
 *
 * Writers never wait for a reader: they overwrite what it has not read, and it is told of the gap.
 * Announce a change after it has been made, and before it is acknowledged. Any thread may call.
 * The log's lock is the innermost of all, and is held for one copy. */
#pragma once
#include <pthread.h>

#include "base/list.h"
#include "base/mailbox.h"
#include "catalog/notice.h"

struct change_log {
    _Atomic bool wanted; /* there is a ring */
    _Atomic unsigned readers;
    uint64_t id; /* of this process; random */

    _Alignas(CACHE_LINE) pthread_mutex_t lock;
    char *ring;
    uint64_t first, end; /* the positions at which this ring began, and of its next line */
    int64_t deserted_at;
    struct list sleepers;
};

struct change_reader {
    uint64_t position; /* of the next line to read */
    struct mailbox *mailbox;
    void (*wake)(struct message *message); /* it gets `alarm` */
    struct message alarm;
    struct list link;
};

/* False if the system gives no random bytes. */
bool change_log_init(struct change_log *log);
void change_log_destroy(struct change_log *log);
/* Now and then: frees a ring that has had no reader for a while. */
void change_log_tidy(struct change_log *log, int64_t now);

/* The load is sequentially consistent. So if a change goes unannounced because there is no ring
 * yet, the first reader already sees that change in the store. */
static inline bool change_log_wanted(const struct change_log *log) {
    return UNLIKELY(log->wanted);
}
void change_log_add(struct change_log *log, const struct notice *notice);
/* For a change to a key or a prefix that began in this process. */
static inline void change_log_announce(struct change_log *log, enum notice_kind kind,
                                       struct text text) {
    if (change_log_wanted(log))
        change_log_add(log, &(struct notice){.kind = kind, .text = text});
}

/* The caller has set `mailbox` and `wake`. The reader starts at the end. False if out of memory. */
bool change_log_join(struct change_log *log, struct change_reader *reader);
/* Moves the reader back, unless that position has left the ring or does not begin a line. */
bool change_log_resume(struct change_log *log, struct change_reader *reader, uint64_t position);
/* Returns whether the reader was asleep and its alarm had not been posted, so that none will come.
 */
bool change_log_leave(struct change_log *log, struct change_reader *reader, int64_t now);
uint64_t change_log_end(struct change_log *log);

/* Copies whole lines, each ending in "\n", and moves the reader past them. `size` is above
 * NOTICE_LINE_MAX. The data is NULL if lines were lost, and the reader is then at the end. */
struct text change_log_read(struct change_log *log, struct change_reader *reader, char *buffer,
                            size_t size);
/* Has the next change post the reader's alarm. Returns false if there is one to read already. */
bool change_log_sleep(struct change_log *log, struct change_reader *reader);
