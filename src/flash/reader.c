/* A read belongs to the reader that began it, and is on one of that reader's lists:
 *
 *     without_memory ──► ready ──► running ──► freed
 *                                     └──► hung ──► freed, if the disk ever answers
 *
 * Until its waiters are answered it is also in a stripe of the table that all readers share. The
 * stripe's lock guards its list of waiters. A waiter belongs to its own reader's thread. */
#include "flash/reader.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/hash.h"
#include "flash/direct.h"
#include "flash/faults.h"
#include "flash/jobs.h"
#include "flash/read_ring.h"
#include "flash/record.h"
#include "flash/regions.h"
#include "memory/allocator.h"

enum { TICK_MILLISECONDS = 50 };

struct flash_reader {
    struct flash *flash;
    struct mailbox *mailbox;
    struct list without_memory, ready, running, hung;
    struct read_ring *ring;
    struct event *ring_event, *tick;
    bool ticking;
    struct mailbox from_threads;
    pthread_mutex_t post_lock; /* keeps a thread from posting to a reader that has closed */
    bool closed;
};

struct read {
    struct list link, in_stripe, waiters;
    struct flash_reader *reader;
    struct flash_file *file;
    uint64_t location, position;
    uint64_t seed; /* 0 if the record was gone from the start */
    size_t length;
    struct reserve_claim claim;
    _Atomic bool queued; /* for memory */
    bool hung;
    struct blob *blob;
    struct iovec vectors[2]; /* the head and the value */
    struct direct_read direct;
    size_t received;
    int failure;
    int64_t started_us;
    struct disk_task task;
    struct message ended;
    struct text key;
    char bytes[]; /* the key, and then room for the record's head */
};

struct flash_waiter {
    struct list link;
    struct flash_reader *reader;
    struct mailbox *mailbox;
    flash_callback *done; /* NULL once it has been abandoned */
    void *context;
    struct blob *value;
    struct message answered;
};

#define READ_CHARGE (sizeof(struct read) + sizeof(struct flash_waiter) + 128)

static struct read *read_of(struct list *node) {
    return CONTAINER_OF(node, struct read, link);
}

static void move_to(struct list *list, struct read *read) {
    list_remove(&read->link);
    list_append(list, &read->link);
}

static struct read_stripe *stripe_of(struct flash *flash, uint64_t location) {
    return &flash->read_stripes[hash_remix(location) % READ_STRIPES];
}

static void on_answered(struct message *message) {
    struct flash_waiter *waiter = CONTAINER_OF(message, struct flash_waiter, answered);
    if (waiter->done)
        waiter->done(waiter->context, waiter->value);
    blob_release(waiter->value);
    free(waiter);
}

static void answer_waiters(struct read *read, struct blob *value) {
    struct read_stripe *stripe = stripe_of(read->reader->flash, read->location);
    pthread_mutex_lock(&stripe->lock);
    list_remove(&read->in_stripe);
    pthread_mutex_unlock(&stripe->lock);
    for (struct list *node; (node = list_pop(&read->waiters));) {
        struct flash_waiter *waiter = CONTAINER_OF(node, struct flash_waiter, link);
        waiter->value = value;
        if (value)
            blob_retain(value);
        if (waiter->reader == read->reader)
            on_answered(&waiter->answered);
        else
            mailbox_post(waiter->mailbox, &waiter->answered, on_answered);
    }
}

static void end_read(struct read *read, struct blob *value) {
    list_remove(&read->link);
    flash_count(read->reader->flash, FLASH_READS_PENDING, (uint64_t)-1);
    answer_waiters(read, value);
    reserve_end_claim(&read->claim);
    blob_release(read->blob);
    reserve_release(READ_CHARGE);
    free(read);
}

/* A hung read may never release its buffer. That becomes a standing charge (memory/reserve.h), so
 * that other requests do not queue for it. */
static void give_up(struct read *read) {
    move_to(&read->reader->hung, read);
    read->hung = true;
    read->file->hung_reads++;
    reserve_charge_standing(read->blob->footprint);
    reserve_give_back(read->blob->footprint);
    fault_report(read->file, FAULT_HUNG, 0);
    answer_waiters(read, NULL);
}

static void end_hung_read(struct read *read) {
    read->file->hung_reads--;
    reserve_take_anyway(read->blob->footprint);
    reserve_release_standing(read->blob->footprint);
    end_read(read, NULL);
}

static void count_read(struct flash *flash, const struct read *read) {
    int64_t microseconds = clock_microseconds() - read->started_us;
    size_t bucket = 0;
    while (microseconds > flash_read_time_bounds[bucket])
        bucket++;
    atomic_fetch_add_explicit(&flash->read_times[bucket], 1, memory_order_relaxed);
    flash_count(flash, FLASH_READ_TIME_US, (uint64_t)microseconds);
    flash_count(flash, FLASH_READS, 1);
    flash_count(flash, FLASH_READ_BYTES, record_size(read->key.length, read->length));
}

static bool has_good_value(struct flash *flash, const struct read *read) {
    struct text value = {read->blob->data, read->length};
    if (!read->failure && record_is_intact(read->vectors[0].iov_base, read->key, value, read->seed))
        return true;
    /* If the region has been reused or lost meanwhile, there is nothing to report. */
    if (regions_seed(flash, read->location) != read->seed)
        return false;
    /* The file's next check reports why it ends early. */
    if (read->failure == ENODATA)
        flash_count(flash, FLASH_DAMAGED, 1);
    else
        fault_report(read->file, read->failure ? FAULT_READ : FAULT_DAMAGED, read->failure);
    return false;
}

static void finish(struct read *read) {
    if (read->hung) {
        end_hung_read(read);
        return;
    }
    struct flash *flash = read->reader->flash;
    count_read(flash, read);
    /* Drops the padding that a direct read needs. Shrinking cannot fail. */
    if (read->blob->length > read->length)
        blob_resize(read->blob, read->length, NULL);
    end_read(read, has_good_value(flash, read) ? read->blob : NULL);
}

static void on_thread_done(struct message *message) {
    finish(CONTAINER_OF(message, struct read, ended));
}

static void unpack_direct(struct read *read) {
    size_t head = read->vectors[0].iov_len;
    memcpy(read->vectors[0].iov_base, read->direct.record, head);
    memmove(read->blob->data, read->direct.record + head, read->length);
    flash_count(read->reader->flash, FLASH_READS_DIRECT, 1);
}

/* Returns 0 or an errno. */
static int read_through_page_cache(struct read *read) {
    int descriptor = read->file->descriptor;
    /* The value goes first: it is the larger, and brings the head into the page cache with it. */
    size_t head = read->vectors[0].iov_len;
    size_t of_value = read->received - min_u64(read->received, head);
    int failure = disk_read(descriptor, read->blob->data + of_value, read->length - of_value,
                            read->position + head + of_value);
    if (failure || read->received >= head)
        return failure;
    return disk_read(descriptor, read->vectors[0].iov_base, head, read->position);
}

/* On one of the file's threads. */
static void read_the_rest(struct disk_task *task) {
    struct read *read = CONTAINER_OF(task, struct read, task);
    struct flash_reader *reader = read->reader;
    struct iovec pages = read->direct.pages;
    if (pages.iov_len && disk_read(read->file->direct_descriptor, pages.iov_base, pages.iov_len,
                                   read->direct.position) == 0)
        unpack_direct(read);
    else
        read->failure = read_through_page_cache(read);
    pthread_mutex_lock(&reader->post_lock);
    if (!reader->closed)
        mailbox_post(&reader->from_threads, &read->ended, on_thread_done);
    pthread_mutex_unlock(&reader->post_lock);
}

static void give_to_thread(struct read *read) {
    flash_count(read->reader->flash, FLASH_READS_BY_THREAD, 1);
    read->task.run = read_the_rest;
    disk_threads_give(read->file->read_threads, &read->task);
}

/* `result` is a count of bytes, or a negated errno. A thread reads whatever is missing. */
static void take_result(struct read *read, ssize_t result) {
    size_t bytes = (size_t)max_i64(result, 0);
    size_t direct_bytes = read->direct.pages.iov_len;
    if (!direct_bytes)
        read->received = bytes;
    if (bytes != (direct_bytes ? direct_bytes : record_size(read->key.length, read->length))) {
        give_to_thread(read);
        return;
    }
    if (direct_bytes)
        unpack_direct(read);
    finish(read);
}

static void take_ring_results(struct flash_reader *reader) {
    int result = 0;
    read_ring_submit(reader->ring);
    for (struct read *read; (read = read_ring_take(reader->ring, &result));)
        take_result(read, result);
}

static void on_ring(UNUSED evutil_socket_t descriptor, UNUSED short what, void *reader) {
    take_ring_results(reader);
}

static void start_direct(struct read_ring *ring, struct read *read) {
    if (!ring || !read_ring_add(ring, read->file->direct_descriptor, &read->direct.pages, 1,
                                read->direct.position, read))
        give_to_thread(read);
}

static void start_through_page_cache(struct read_ring *ring, struct read *read) {
    int descriptor = read->file->descriptor;
    read->vectors[1] = (struct iovec){read->blob->data, read->length};
    if (!ring || !read_ring_add(ring, descriptor, read->vectors, 2, read->position, read))
        take_result(read, preadv2(descriptor, read->vectors, 2, (off_t)read->position, RWF_NOWAIT));
}

static void start(struct flash_reader *reader, struct read *read) {
    if (!read->seed || !read->blob) {
        end_read(read, NULL);
        return;
    }
    if (read->file->hung_reads) {
        flash_count(reader->flash, FLASH_TIMEOUTS, 1);
        end_read(read, NULL);
        return;
    }
    move_to(&reader->running, read);
    read->started_us = clock_microseconds();
    allocator_note_growth_elsewhere(read->length);
    read->direct = direct_plan(read->file, read->position, read->vectors[0].iov_len, read->length,
                               read->blob->data);
    if (read->direct.pages.iov_len)
        start_direct(reader->ring, read);
    else
        start_through_page_cache(reader->ring, read);
}

static void keep_ticking(struct flash_reader *reader) {
    struct timeval delay = clock_timeval(TICK_MILLISECONDS);
    if (!reader->ticking && !list_empty(&reader->running))
        reader->ticking = evtimer_add(reader->tick, &delay) == 0;
}

bool flash_reader_submit(struct flash_reader *reader) {
    if (list_empty(&reader->ready))
        return false;
    while (!list_empty(&reader->ready)) {
        for (struct list *node; (node = list_pop(&reader->ready));)
            start(reader, read_of(node));
        if (reader->ring)
            take_ring_results(reader);
    }
    keep_ticking(reader);
    return true;
}

static void take_all_results(struct flash_reader *reader) {
    if (reader->ring)
        take_ring_results(reader);
    mailbox_drain(&reader->from_threads);
}

static void on_tick(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct flash_reader *reader = argument;
    reader->ticking = false;
    /* Finished reads are collected first: if this thread was held up, they would look overdue. */
    int64_t overdue = clock_microseconds() - reader->flash->timeout * 1000;
    take_all_results(reader);
    while (!list_empty(&reader->running) && read_of(reader->running.next)->started_us < overdue)
        give_up(read_of(reader->running.next));
    keep_ticking(reader);
}

static size_t room_for(const struct read *read) {
    return direct_room_for(read->file, read->length);
}

static void take_memory(struct read *read) {
    read->blob = blob_create(room_for(read), &read->claim);
    reserve_end_claim(&read->claim);
    read->queued = false;
    move_to(&read->reader->ready, read);
}

/* The reserve's limit may have fallen, so that less was granted than is needed. */
static void on_granted(struct reserve_claim *claim) {
    struct read *read = CONTAINER_OF(claim, struct read, claim);
    size_t needed = blob_footprint(room_for(read));
    reserve_grant_at_once(claim, needed - min_u64(needed, claim->granted));
    take_memory(read);
}

static void find_memory(struct read *read, bool urgent) {
    if (urgent)
        reserve_grant_at_once(&read->claim, blob_footprint(room_for(read)));
    take_memory(read);
    if (read->blob || urgent)
        return;
    read->queued = true;
    move_to(&read->reader->without_memory, read);
    reserve_wait_for_reply(&read->claim, blob_footprint(room_for(read)), on_granted);
}

static struct read *create_read(struct flash_reader *reader, const struct flash_request *request) {
    size_t head = RECORD_HEADER + request->key.length;
    struct read *read = malloc(sizeof *read + request->key.length + head);
    if (!read)
        return NULL;
    *read = (struct read){.reader = reader,
                          .location = request->location,
                          .seed = regions_seed(reader->flash, request->location),
                          .length = request->length,
                          .key = {read->bytes, request->key.length}};
    read->vectors[0] = (struct iovec){text_put(read->bytes, request->key), head};
    list_init(&read->waiters);
    list_append(&reader->ready, &read->link);
    reserve_charge(READ_CHARGE);
    flash_count(reader->flash, FLASH_READS_PENDING, 1);
    if (read->seed) {
        const struct region *region = regions_find(reader->flash, read->location);
        read->file = region->file;
        read->position = regions_position(region, regions_offset(read->location));
        find_memory(read, request->urgent);
    }
    return read;
}

static struct read *find_read(struct read_stripe *stripe, const struct flash_request *request) {
    LIST_EACH (node, &stripe->reads) {
        struct read *read = CONTAINER_OF(node, struct read, in_stripe);
        bool same = read->location == request->location && read->length == request->length &&
                    text_equal(read->key, request->key);
        if (same && !(request->urgent && read->queued))
            return read;
    }
    return NULL;
}

struct flash_waiter *flash_read(struct flash_reader *reader, const struct flash_request *request) {
    struct flash_waiter *waiter = malloc(sizeof *waiter);
    if (!waiter)
        return NULL;
    *waiter = (struct flash_waiter){.reader = reader,
                                    .mailbox = reader->mailbox,
                                    .done = request->done,
                                    .context = request->context};
    struct read_stripe *stripe = stripe_of(reader->flash, request->location);
    pthread_mutex_lock(&stripe->lock);
    struct read *read = find_read(stripe, request);
    if (read)
        flash_count(reader->flash, FLASH_READS_COALESCED, 1);
    else if ((read = create_read(reader, request)))
        list_append(&stripe->reads, &read->in_stripe);
    if (read)
        list_append(&read->waiters, &waiter->link);
    pthread_mutex_unlock(&stripe->lock);
    if (read)
        return waiter;
    free(waiter);
    return NULL;
}

void flash_abandon(struct flash_waiter *waiter) {
    waiter->done = NULL;
}

bool flash_reader_has_io_uring(const struct flash_reader *reader) {
    return reader->ring != NULL;
}

static bool open_ring(struct flash_reader *reader, struct event_base *base) {
    reader->ring = read_ring_open();
    if (!reader->ring)
        return true;
    reader->ring_event =
        event_new(base, read_ring_descriptor(reader->ring), EV_READ | EV_PERSIST, on_ring, reader);
    return reader->ring_event && event_add(reader->ring_event, NULL) == 0;
}

struct flash_reader *flash_reader_open(struct flash *flash, struct event_base *base,
                                       struct mailbox *mailbox, bool try_io_uring) {
    struct flash_reader *reader = malloc(sizeof *reader);
    if (!reader)
        return NULL;
    *reader = (struct flash_reader){
        .flash = flash, .mailbox = mailbox, .post_lock = PTHREAD_MUTEX_INITIALIZER};
    list_init(&reader->without_memory);
    list_init(&reader->ready);
    list_init(&reader->running);
    list_init(&reader->hung);
    reader->tick = evtimer_new(base, on_tick, reader);
    if (reader->tick && mailbox_init(&reader->from_threads, base) &&
        (!try_io_uring || open_ring(reader, base)))
        return reader;
    flash_reader_close(reader);
    return NULL;
}

static void wait_for_running_reads(struct flash_reader *reader) {
    int64_t until = clock_microseconds() + reader->flash->timeout * 1000;
    take_all_results(reader);
    while (!list_empty(&reader->running) && clock_microseconds() < until) {
        poll(NULL, 0, 1);
        take_all_results(reader);
    }
    while (!list_empty(&reader->running))
        give_up(read_of(reader->running.next));
}

void flash_reader_close(struct flash_reader *reader) {
    if (!reader)
        return;
    list_move_all(&reader->ready, &reader->without_memory);
    for (struct list *node; (node = list_pop(&reader->ready));)
        end_read(read_of(node), NULL);
    wait_for_running_reads(reader);
    pthread_mutex_lock(&reader->post_lock);
    reader->closed = true;
    pthread_mutex_unlock(&reader->post_lock);
    if (reader->tick)
        event_free(reader->tick);
    if (reader->ring_event)
        event_free(reader->ring_event);
    mailbox_destroy(&reader->from_threads);
    read_ring_close(reader->ring);
    /* A read that hangs may yet end, and use the reader. */
    if (list_empty(&reader->hung))
        free(reader);
}
