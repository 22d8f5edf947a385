#include "server/worker.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>

#include "catalog/memory_limits.h"
#include "command/weak_keys.h"
#include "flash/reader.h"
#include "memory/reserve.h"
#include "server/connection.h"

enum {
    TICK_MILLISECONDS = 250,
    STALL_CHECK_MILLISECONDS = 50,
    TICKS_PER_IDLE_CHECK = 4,
    WEAK_CHUNKS_PER_TICK = 16,
    /* The most bytes of large values that one group reads. Resident memory is not checked
     * meanwhile. */
    BODIES_AT_ONCE = 2 * MIB,
    ARENA_RESERVE = 80 * KIB, /* what one connection is likely to need at most */
};

static void transfer_group(struct worker *worker, struct group_member *members, size_t count,
                           enum direction direction) {
    struct transfer *plain[TRANSFERS_MAX];
    size_t plain_count = 0;
    for (struct group_member *member = members; member < members + count; member++) {
        if (!member->transferring)
            continue;
        if (member->connection->ssl)
            connection_transfer_tls(member->connection, &member->transfer, direction);
        else
            plain[plain_count++] = &member->transfer;
    }
    transfer_all(worker->ring, plain, plain_count, direction);
}

static void receive(struct worker *worker, size_t count) {
    struct group_member *members = worker->members;
    for (size_t i = 0; i < count; i++)
        members[i].transferring = connection_plan_read(members[i].connection, &members[i].transfer,
                                                       worker->requests[i], BODIES_AT_ONCE / count);
    transfer_group(worker, members, count, DIRECTION_IN);
    for (size_t i = 0; i < count; i++)
        members[i].input = connection_take_input(
            members[i].connection, members[i].transferring ? &members[i].transfer : NULL,
            worker->requests[i]);
}

static void send_replies(struct worker *worker, struct group_member *members, size_t count) {
    for (struct group_member *member = members; member < members + count; member++)
        member->transferring = connection_plan_write(member->connection, &member->transfer);
    transfer_group(worker, members, count, DIRECTION_OUT);
    for (struct group_member *member = members; member < members + count; member++)
        connection_settle(member->connection, member->transferring ? &member->transfer : NULL);
}

/* Most connections send one request at a time, which leaves nothing to batch within them. */
static void prefetch_group(struct group_member *members, size_t count) {
    for (struct group_member *member = members; member < members + count; member++)
        member->probed = pipeline_peek(&member->connection->session, member->input, &member->probe);
    for (struct group_member *member = members; member < members + count; member++)
        if (member->probed)
            store_prefetch_bucket(&member->probe);
    for (struct group_member *member = members; member < members + count; member++) {
        if (member->probed) {
            store_find_hint(&member->probe);
            store_prefetch_for_read(&member->probe);
        }
    }
}

static void serve_group(struct worker *worker, size_t count) {
    struct group_member *members = worker->members;
    receive(worker, count);
    for (size_t first = 0, next = 0; first < count; first = next) {
        struct arena arena = {worker->replies, worker->replies + ARENA_SIZE};
        executor_begin(&worker->executor);
        if (!first && count > 1)
            prefetch_group(members, count);
        for (; next < count && arena.end - arena.top >= ARENA_RESERVE; next++)
            connection_run(members[next].connection, members[next].input, &arena);
        executor_end(&worker->executor);
        send_replies(worker, members + first, next - first);
    }
}

/* Connections that become ready meanwhile wait for the next pass. */
static void serve_ready(struct worker *worker) {
    struct list waiting;
    list_init(&waiting);
    list_move_all(&waiting, &worker->ready);
    while (!list_empty(&waiting)) {
        size_t count = 0;
        for (struct list *node; count < TRANSFERS_MAX && (node = list_pop(&waiting)); count++)
            worker->members[count].connection = CONTAINER_OF(node, struct connection, in_ready);
        serve_group(worker, count);
    }
}

/* Also makes room for the bodies that upstreams have begun to send. */
static bool tidy(struct worker *worker) {
    if (list_empty(&worker->executor.orphans) &&
        !memory_limits_unsettled(&worker->executor.engine->catalog->limits))
        return false;
    executor_begin(&worker->executor);
    bool more = weak_keys_remove_orphans(&worker->executor);
    executor_end(&worker->executor);
    return more;
}

static void shed_stalled(struct worker *worker) {
    uint64_t waits = reserve_waits();
    bool short_of_memory = waits != worker->waits_seen || reserve_is_short();
    worker->waits_seen = waits;
    if (!short_of_memory)
        return;
    int64_t now = clock_now();
    LIST_EACH (node, &worker->holders)
        connection_shed_if_stalled(CONTAINER_OF(node, struct connection, in_holders), now);
    /* If this fails, the tick still comes. */
    struct timeval delay = clock_timeval(STALL_CHECK_MILLISECONDS);
    evtimer_add(worker->stall_check, &delay);
}

static void on_stall_check(UNUSED evutil_socket_t descriptor, UNUSED short what, void *worker) {
    shed_stalled(worker);
}

static void on_tick(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct worker *worker = argument;
    int64_t now = clock_now();
    shed_stalled(worker);
    if (++worker->ticks % TICKS_PER_IDLE_CHECK == 0 &&
        engine_config(worker->executor.engine)->idle_timeout)
        LIST_EACH (node, &worker->connections)
            connection_close_if_idle(CONTAINER_OF(node, struct connection, in_worker), now);
    loader_worker_tidy(&worker->executor.loader);
    if (!list_empty(&worker->executor.weak_chunks)) {
        executor_begin(&worker->executor);
        weak_keys_sweep(&worker->executor, WEAK_CHUNKS_PER_TICK);
        executor_end(&worker->executor);
    }
    epoch_collect();
    reserve_return_advances();
}

static void on_grants(struct message *message) {
    reserve_deliver(&CONTAINER_OF(message, struct worker, grant_message)->grants);
}

static void announce_grants(struct reserve_inbox *inbox) {
    struct worker *worker = CONTAINER_OF(inbox, struct worker, grants);
    mailbox_post(&worker->mailbox, &worker->grant_message, on_grants);
}

static void make_room(struct reserve_inbox *inbox) {
    struct executor *executor = &CONTAINER_OF(inbox, struct worker, grants)->executor;
    if (!memory_limits_unsettled(&executor->engine->catalog->limits))
        return;
    executor_begin(executor);
    executor_end(executor);
}

static void *run(void *argument) {
    struct worker *worker = argument;
    struct engine *engine = worker->executor.engine;
    counters_row = worker->executor.loader.index + 1;
    pthread_setname_np(pthread_self(), "larder-worker");
    reserve_allow_advances();
    reserve_open_inbox(&worker->grants, announce_grants);
    worker->grants.make_room = make_room;
    worker->ring = engine_config(engine)->io_uring ? ring_open() : NULL;
    engine->monitor.io_uring_workers += worker->ring != NULL;
    struct flash_reader *reader = worker->executor.flash_reader;
    for (bool busy = false; !worker->stopping;) {
        event_base_loop(worker->base, EVLOOP_ONCE | (busy ? EVLOOP_NONBLOCK : 0));
        serve_ready(worker);
        /* What the page cache has is read at once, and can be sent without another pass. */
        if (reader && flash_reader_submit(reader)) {
            serve_ready(worker);
            flash_reader_submit(reader);
        }
        busy = tidy(worker) || !list_empty(&worker->ready);
    }
    LIST_EACH (node, &worker->connections)
        connection_close(CONTAINER_OF(node, struct connection, in_worker), "shutdown");
    loader_worker_stop(&worker->executor.loader);
    while (tidy(worker)) {
    }
    ring_close(worker->ring);
    reserve_return_advances();
    return NULL;
}

static void destroy(struct worker *worker) {
    flash_reader_close(worker->executor.flash_reader);
    if (worker->tick)
        event_free(worker->tick);
    if (worker->stall_check)
        event_free(worker->stall_check);
    mailbox_destroy(&worker->mailbox);
    if (worker->base)
        event_base_free(worker->base);
    free(worker);
}

/* Signals are for the main thread, and a thread inherits its mask. */
static int start_thread(struct worker *worker) {
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    int status = pthread_create(&worker->thread, NULL, run, worker);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return status;
}

static bool set_up(struct worker *worker, struct engine *engine, unsigned index) {
    list_init(&worker->connections);
    list_init(&worker->ready);
    list_init(&worker->holders);
    worker->base = event_base_new();
    if (!worker->base || !mailbox_init(&worker->mailbox, worker->base))
        return false;
    executor_init(&worker->executor, engine, index, worker->base, &worker->mailbox);
    const struct flash_tier *tier = engine->catalog->flash;
    if (tier && !(worker->executor.flash_reader =
                      flash_reader_open(tier->files, worker->base, &worker->mailbox,
                                        engine_config(engine)->io_uring)))
        return false;
    struct timeval interval = clock_timeval(TICK_MILLISECONDS);
    worker->tick = event_new(worker->base, -1, EV_PERSIST, on_tick, worker);
    worker->stall_check = evtimer_new(worker->base, on_stall_check, worker);
    return worker->stall_check && worker->tick && event_add(worker->tick, &interval) == 0 &&
           (errno = start_thread(worker)) == 0;
}

struct worker *worker_start(struct engine *engine, unsigned index, struct pause *pause,
                            struct error *error) {
    struct worker *worker = aligned_alloc(CACHE_LINE, sizeof *worker);
    if (worker) {
        /* The buffers are left untouched, so that they become resident only if used. */
        memset(worker, 0, offsetof(struct worker, replies));
        worker->pause = pause;
        if (set_up(worker, engine, index))
            return worker;
    }
    error_set(error, "cannot start worker thread %u: %s", index + 1, strerror(errno));
    if (worker)
        destroy(worker);
    return NULL;
}

static void on_pause(struct message *message) {
    struct pause *pause = CONTAINER_OF(message, struct worker, pause_message)->pause;
    pthread_mutex_lock(&pause->lock);
    pause->waiting++;
    pthread_cond_broadcast(&pause->changed);
    while (pause->wanted)
        pthread_cond_wait(&pause->changed, &pause->lock);
    pause->waiting--;
    pthread_cond_broadcast(&pause->changed);
    pthread_mutex_unlock(&pause->lock);
}

void workers_pause(struct worker *const *workers, size_t count, struct pause *pause) {
    pthread_mutex_lock(&pause->lock);
    while (pause->waiting)
        pthread_cond_wait(&pause->changed, &pause->lock);
    pause->wanted = true;
    for (size_t i = 0; i < count; i++)
        mailbox_post(&workers[i]->mailbox, &workers[i]->pause_message, on_pause);
    while (pause->waiting < count)
        pthread_cond_wait(&pause->changed, &pause->lock);
    pthread_mutex_unlock(&pause->lock);
}

void workers_resume(struct pause *pause) {
    pthread_mutex_lock(&pause->lock);
    pause->wanted = false;
    pthread_cond_broadcast(&pause->changed);
    pthread_mutex_unlock(&pause->lock);
}

static void on_stop(struct message *message) {
    CONTAINER_OF(message, struct worker, stop_message)->stopping = true;
}

void workers_stop(struct worker **workers, size_t count) {
    for (size_t i = 0; i < count; i++)
        mailbox_post(&workers[i]->mailbox, &workers[i]->stop_message, on_stop);
    for (size_t i = 0; i < count; i++)
        pthread_join(workers[i]->thread, NULL);
    for (size_t i = 0; i < count; i++) {
        flash_reader_close(workers[i]->executor.flash_reader);
        workers[i]->executor.flash_reader = NULL;
    }
    /* The workers may have posted messages to each other while stopping. Their threads have ended,
     * so it is safe to deliver those from this one. */
    for (bool delivered = true; delivered;) {
        delivered = false;
        for (size_t i = 0; i < count; i++)
            delivered |= mailbox_drain(&workers[i]->mailbox);
    }
    for (size_t i = 0; i < count; i++) {
        loader_worker_tidy(&workers[i]->executor.loader);
        destroy(workers[i]);
    }
}
