#include "upstream/batcher.h"

#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "upstream/drivers.h"

enum { POOL_SIZE_DEFAULT = 4 };

struct batcher_call {
    struct list link; /* in a connection's batch, or one of the batcher's lists of calls */
    struct upstream_request *request;
    struct batcher_connection *connection;
    size_t addresses_tried;
    bool was_answered;     /* a server answered at an address already tried, and gave `cause` */
    unsigned changes_seen; /* the resolver's count when it was submitted */
    bool was_stranded;
    bool repeatable; /* as last found by mark_repeatable */
    bool repeated;
    bool postponed;
    struct upstream_reply kept;  /* while it is postponed */
    enum upstream_status status; /* these three are for the failures */
    bool unreachable;
    char cause[CAUSE_SIZE];
};

static struct batcher_call *call_of(struct list *node) {
    return CONTAINER_OF(node, struct batcher_call, link);
}

static struct batcher_connection *connection_of(struct list *node) {
    return CONTAINER_OF(node, struct batcher_connection, link);
}

static void schedule(struct batcher *batcher) {
    event_active(batcher->dispatch, 0, 0);
}

static void forget_kept_reply(struct batcher_call *call) {
    blob_release(call->kept.value);
    call->kept.value = NULL;
    call->postponed = false;
}

/* Puts the call before `position`, which is a list's head or one of its nodes. */
static void move_call(struct batcher_call *call, struct list *position,
                      struct batcher_connection *connection) {
    forget_kept_reply(call);
    list_remove(&call->link);
    list_append(position, &call->link);
    call->connection = connection;
}

static void set_cause(struct batcher_call *call, const char *cause) {
    snprintf(call->cause, sizeof call->cause, "%.*s", CAUSE_SIZE - 1, cause);
}

static void fail_later(struct batcher *batcher, struct batcher_call *call,
                       enum upstream_status status, const char *cause) {
    call->status = status;
    call->unreachable = false;
    if (cause != call->cause)
        set_cause(call, cause);
    move_call(call, &batcher->failures, NULL);
    schedule(batcher);
}

/* For a failure that comes before any request is sent, and that no key can have caused. */
static void fail_unreached(struct batcher *batcher, struct batcher_call *call, const char *cause) {
    fail_later(batcher, call, UPSTREAM_FAILED, cause);
    call->unreachable = true;
}

static void complete(struct batcher_call *call, const struct upstream_reply *reply) {
    struct upstream_request *request = call->request;
    list_remove(&call->link);
    request->done(request, call->postponed ? &call->kept : reply);
    forget_kept_reply(call);
    free(call);
}

/* Calls still in the batch return to the front of the queue. */
static void drop(struct batcher_connection *connection) {
    struct batcher *batcher = connection->batcher;
    struct list *front = batcher->queue.next;
    LIST_EACH (node, &connection->calls)
        move_call(call_of(node), front, NULL);
    connection->state = CONNECTION_IS_DROPPED;
    list_remove(&connection->link);
    list_append(&batcher->dropped, &connection->link);
    batcher->connection_count--;
    schedule(batcher);
}

static bool is_idle(const struct batcher_connection *connection) {
    return connection->state == CONNECTION_IS_READY && list_empty(&connection->calls);
}

void batcher_retire(struct batcher_connection *connection) {
    if (is_idle(connection))
        drop(connection);
}

/* What broke one connection has probably broken the idle ones, and a repeat must not meet those. */
static void abandon(struct batcher_connection *connection) {
    connection->abandoned = true;
    drop(connection);
    LIST_EACH (node, &connection->batcher->connections)
        batcher_retire(connection_of(node));
}

static void try_next_address(struct batcher_connection *connection) {
    connection->batcher->address_index = connection->address_index + 1;
    resolver_doubt(&connection->batcher->resolver);
    drop(connection);
}

void batcher_unreachable(struct batcher_connection *connection, bool answered, const char *cause) {
    struct batcher *batcher = connection->batcher;
    LIST_EACH (node, &connection->calls) {
        struct batcher_call *call = call_of(node);
        if (answered || !call->was_answered)
            set_cause(call, cause);
        call->was_answered |= answered;
        if (++call->addresses_tried < batcher->resolver.addresses.count)
            continue;
        fail_unreached(batcher, call, call->cause);
        if (!batcher->resolver.literal && !call->was_stranded)
            move_call(call, &batcher->stranded, NULL);
    }
    try_next_address(connection);
}

static void mark_repeatable(struct batcher_connection *connection) {
    const struct transport *transport = connection->batcher->transport;
    LIST_EACH (node, &connection->calls) {
        struct batcher_call *call = call_of(node);
        call->repeatable =
            call->request->operation == UPSTREAM_LOAD ||
            (transport->may_repeat && transport->may_repeat(connection, call->request));
    }
}

/* On a connection that never answered, the first call is the likely culprit, and is not repeated.
 */
void batcher_lost(struct batcher_connection *connection, const char *cause) {
    struct batcher *batcher = connection->batcher;
    batcher_retire(connection);
    if (connection->state == CONNECTION_IS_DROPPED)
        return;
    if (connection->state == CONNECTION_IS_PROBING) {
        abandon(connection);
        return;
    }
    mark_repeatable(connection);
    bool innocent = connection->proven;
    LIST_EACH (node, &connection->calls) {
        struct batcher_call *call = call_of(node);
        if (connection->state == CONNECTION_IS_OPENING)
            fail_unreached(batcher, call, cause);
        else if (!innocent || !call->repeatable || call->repeated)
            fail_later(batcher, call, UPSTREAM_FAILED, cause);
        call->repeated = true;
        innocent = true;
    }
    abandon(connection);
}

void batcher_ready(struct batcher_connection *connection) {
    struct batcher *batcher = connection->batcher;
    connection->state = CONNECTION_IS_READY;
    connection->sent_at = clock_now();
    LIST_EACH (node, &connection->calls) {
        const char *refusal = batcher->transport->add(connection, call_of(node)->request);
        if (connection->state == CONNECTION_IS_DROPPED)
            return;
        if (refusal)
            fail_later(batcher, call_of(node), UPSTREAM_REFUSED, refusal);
    }
    batcher->transport->flush(connection);
}

const struct upstream_request *batcher_expected(const struct batcher_connection *connection) {
    return list_empty(&connection->calls) ? NULL : call_of(connection->calls.next)->request;
}

const struct upstream_request *batcher_following(const struct batcher_connection *connection,
                                                 const struct upstream_request *request) {
    const struct batcher_call *call = request->driver_state;
    return call->link.next == &connection->calls ? NULL : call_of(call->link.next)->request;
}

void batcher_answer(struct batcher_connection *connection, const struct upstream_reply *reply) {
    INVARIANT(!list_empty(&connection->calls));
    connection->proven = true;
    connection->used_at = clock_now();
    complete(call_of(connection->calls.next), reply);
    if (is_idle(connection) && !list_empty(&connection->batcher->queue))
        schedule(connection->batcher);
}

void batcher_postpone(struct batcher_connection *connection, const struct upstream_reply *reply) {
    INVARIANT(!list_empty(&connection->calls));
    struct batcher_call *call = call_of(connection->calls.next);
    connection->proven = true;
    move_call(call, &connection->calls, connection);
    call->postponed = true;
    call->kept = *reply;
    if (reply->value)
        blob_retain(reply->value);
}

bool batcher_expects_follow_up(const struct batcher_connection *connection) {
    return !list_empty(&connection->calls) && call_of(connection->calls.next)->postponed;
}

static void take_queue(struct batcher_connection *connection) {
    LIST_EACH (node, &connection->batcher->queue)
        move_call(call_of(node), &connection->calls, connection);
}

static void open_connection(struct batcher *batcher) {
    const struct addresses *addresses = &batcher->resolver.addresses;
    struct batcher_connection *connection = calloc(1, batcher->transport->connection_size);
    if (!connection) {
        LIST_EACH (node, &batcher->queue)
            fail_later(batcher, call_of(node), UPSTREAM_REFUSED, CAUSE_NO_MEMORY);
        return;
    }
    connection->batcher = batcher;
    connection->address_index = batcher->address_index % addresses->count;
    memcpy(connection->address, addresses->items[connection->address_index], ADDRESS_SIZE);
    list_init(&connection->calls);
    list_append(&batcher->connections, &connection->link);
    batcher->connection_count++;
    take_queue(connection);
    batcher->transport->open(connection, connection->address);
}

static bool carries_a_write(struct batcher_connection *connection) {
    LIST_EACH (node, &connection->calls)
        if (call_of(node)->request->operation != UPSTREAM_LOAD)
            return true;
    return false;
}

static void reuse_connection(struct batcher_connection *connection) {
    const struct transport *transport = connection->batcher->transport;
    take_queue(connection);
    connection->proven = true;
    bool writes = carries_a_write(connection);
    bool stood_idle = clock_now() - connection->used_at >= PROBE_AFTER_MILLISECONDS;
    if (writes && transport->looks_closed && transport->looks_closed(connection)) {
        abandon(connection);
    } else if (writes && stood_idle && transport->probe) {
        connection->state = CONNECTION_IS_PROBING;
        transport->probe(connection);
    } else {
        batcher_ready(connection);
    }
}

static void send_queue(struct batcher *batcher) {
    enum resolver_status status = resolver_poll(&batcher->resolver);
    if (status == RESOLVER_FAILED)
        LIST_EACH (node, &batcher->queue)
            fail_unreached(batcher, call_of(node), batcher->resolver.error.text);
    if (status != RESOLVER_READY)
        return;
    LIST_EACH (node, &batcher->connections) {
        struct batcher_connection *connection = connection_of(node);
        if (!resolver_lists(&batcher->resolver, connection->address))
            batcher_retire(connection);
        if (is_idle(connection)) {
            reuse_connection(connection);
            return;
        }
    }
    uint64_t size = batcher->config->pool_size ? batcher->config->pool_size : POOL_SIZE_DEFAULT;
    if (batcher->connection_count < size)
        open_connection(batcher);
}

static void close_all(struct batcher *batcher, struct list *connections) {
    for (struct list *node; (node = list_pop(connections));) {
        INVARIANT(list_empty(&connection_of(node)->calls));
        batcher->transport->close(connection_of(node));
        free(connection_of(node));
    }
}

/* The name may have moved. If the new lookup says so, the calls try the new addresses. */
static void settle_stranded(struct batcher *batcher) {
    struct resolver *resolver = &batcher->resolver;
    resolver_poll(resolver);
    if (resolver->lookup)
        return;
    LIST_EACH (node, &batcher->stranded) {
        struct batcher_call *call = call_of(node);
        bool moved = call->changes_seen != resolver->changes;
        call->was_stranded = true;
        call->addresses_tried = 0;
        call->was_answered = false;
        move_call(call, moved ? &batcher->queue : &batcher->failures, NULL);
    }
}

static void on_dispatch(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct batcher *batcher = context;
    if (!list_empty(&batcher->stranded))
        settle_stranded(batcher);
    for (struct list *node; (node = list_pop(&batcher->failures));) {
        struct batcher_call *call = call_of(node);
        struct upstream_reply reply = reply_of(call->status, call->cause);
        reply.unreachable = call->unreachable;
        complete(call, &reply);
    }
    close_all(batcher, &batcher->dropped);
    if (!list_empty(&batcher->queue))
        send_queue(batcher);
}

bool batcher_submit(struct upstream_client *client, struct upstream_request *request) {
    struct batcher *batcher = (struct batcher *)client;
    struct batcher_call *call = malloc(sizeof *call);
    if (!call)
        return false;
    *call = (struct batcher_call){.request = request, .changes_seen = batcher->resolver.changes};
    request->driver_state = call;
    list_append(&batcher->queue, &call->link);
    schedule(batcher);
    return true;
}

/* The loads of a hung batch go out again. Its writes do not: they may yet be carried out. */
static void abandon_hung(struct batcher_connection *connection) {
    mark_repeatable(connection);
    LIST_EACH (node, &connection->calls)
        if (!call_of(node)->repeatable)
            fail_later(connection->batcher, call_of(node), UPSTREAM_REFUSED,
                       "its connection was dropped when another request timed out");
    abandon(connection);
}

void batcher_cancel(struct upstream_client *client UNUSED, struct upstream_request *request) {
    struct batcher_call *call = request->driver_state;
    struct batcher_connection *connection = call->connection;
    list_remove(&call->link);
    forget_kept_reply(call);
    free(call);
    if (connection && connection->state == CONNECTION_IS_READY)
        abandon_hung(connection);
    else if (connection && connection->state == CONNECTION_IS_PROBING)
        abandon(connection);
    else if (connection && list_empty(&connection->calls))
        try_next_address(connection);
}

bool batcher_init(struct batcher *batcher, struct event_base *base,
                  const struct cache_config *config, const struct transport *transport,
                  const char *host) {
    *batcher = (struct batcher){.base = base, .config = config, .transport = transport};
    list_init(&batcher->queue);
    list_init(&batcher->failures);
    list_init(&batcher->stranded);
    list_init(&batcher->connections);
    list_init(&batcher->dropped);
    batcher->dispatch = event_new(base, -1, 0, on_dispatch, batcher);
    resolver_init(&batcher->resolver, base, host, batcher->dispatch);
    return batcher->dispatch != NULL;
}

void batcher_destroy(struct batcher *batcher) {
    INVARIANT(list_empty(&batcher->queue) && list_empty(&batcher->failures));
    INVARIANT(list_empty(&batcher->stranded));
    close_all(batcher, &batcher->connections);
    close_all(batcher, &batcher->dropped);
    resolver_destroy(&batcher->resolver);
    event_free(batcher->dispatch);
}
