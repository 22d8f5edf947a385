#include "catalog/change_log.h"

#include <stdlib.h>
#include <sys/random.h>

#include "memory/reserve.h"

#define RING_SIZE MIB
enum { LINGER_MILLISECONDS = 30000 };

bool change_log_init(struct change_log *log) {
    *log = (struct change_log){.lock = PTHREAD_MUTEX_INITIALIZER};
    list_init(&log->sleepers);
    return getrandom(&log->id, sizeof log->id, 0) == sizeof log->id;
}

void change_log_destroy(struct change_log *log) {
    if (log->ring)
        reserve_release_standing(RING_SIZE);
    free(log->ring);
    log->ring = NULL;
    log->wanted = false;
}

void change_log_tidy(struct change_log *log, int64_t now) {
    if (!change_log_wanted(log) || log->readers)
        return;
    pthread_mutex_lock(&log->lock);
    if (!log->readers && now - log->deserted_at >= LINGER_MILLISECONDS)
        change_log_destroy(log);
    pthread_mutex_unlock(&log->lock);
}

/* How many of these bytes lie before the ring wraps. */
static size_t before_wrap(uint64_t position, size_t length) {
    return min_u64(length, RING_SIZE - position % RING_SIZE);
}

void change_log_add(struct change_log *log, const struct notice *notice) {
    char line[NOTICE_LINE_MAX + 1];
    size_t length = (size_t)(notice_put(line, notice) - line);
    line[length++] = '\n';
    pthread_mutex_lock(&log->lock);
    if (log->ring) {
        size_t head = before_wrap(log->end, length);
        memcpy(log->ring + log->end % RING_SIZE, line, head);
        memcpy(log->ring, line + head, length - head);
        log->end += length;
    }
    for (struct list *node; (node = list_pop(&log->sleepers));) {
        struct change_reader *reader = CONTAINER_OF(node, struct change_reader, link);
        mailbox_post(reader->mailbox, &reader->alarm, reader->wake);
    }
    pthread_mutex_unlock(&log->lock);
}

bool change_log_join(struct change_log *log, struct change_reader *reader) {
    list_init(&reader->link);
    pthread_mutex_lock(&log->lock);
    if (!log->ring && (log->ring = malloc(RING_SIZE))) {
        reserve_charge_standing(RING_SIZE);
        /* Changes went unrecorded, so no earlier position may be resumed from. */
        log->first = ++log->end;
        log->wanted = true;
    }
    bool joined = log->ring != NULL;
    log->readers += joined;
    reader->position = log->end;
    pthread_mutex_unlock(&log->lock);
    return joined;
}

static bool is_in_ring(const struct change_log *log, uint64_t position) {
    return position >= log->first && position <= log->end && log->end - position < RING_SIZE;
}

bool change_log_resume(struct change_log *log, struct change_reader *reader, uint64_t position) {
    pthread_mutex_lock(&log->lock);
    bool possible = is_in_ring(log, position) &&
                    (position == log->first || log->ring[(position - 1) % RING_SIZE] == '\n');
    pthread_mutex_unlock(&log->lock);
    if (possible)
        reader->position = position;
    return possible;
}

bool change_log_leave(struct change_log *log, struct change_reader *reader, int64_t now) {
    pthread_mutex_lock(&log->lock);
    bool was_waiting = !list_empty(&reader->link);
    list_remove(&reader->link);
    log->readers--;
    log->deserted_at = now;
    pthread_mutex_unlock(&log->lock);
    return was_waiting;
}

uint64_t change_log_end(struct change_log *log) {
    pthread_mutex_lock(&log->lock);
    uint64_t end = log->end;
    pthread_mutex_unlock(&log->lock);
    return end;
}

struct text change_log_read(struct change_log *log, struct change_reader *reader, char *buffer,
                            size_t size) {
    pthread_mutex_lock(&log->lock);
    if (!is_in_ring(log, reader->position)) {
        reader->position = log->end;
        pthread_mutex_unlock(&log->lock);
        return (struct text){0};
    }
    size_t length = min_u64(size, log->end - reader->position);
    size_t head = before_wrap(reader->position, length);
    memcpy(buffer, log->ring + reader->position % RING_SIZE, head);
    memcpy(buffer + head, log->ring, length - head);
    pthread_mutex_unlock(&log->lock);
    while (length && buffer[length - 1] != '\n')
        length--;
    reader->position += length;
    return (struct text){buffer, length};
}

bool change_log_sleep(struct change_log *log, struct change_reader *reader) {
    pthread_mutex_lock(&log->lock);
    bool caught_up = reader->position == log->end;
    if (caught_up)
        list_append(&log->sleepers, &reader->link);
    pthread_mutex_unlock(&log->lock);
    return caught_up;
}
