#include "upstream/batcher.h"

#include <stdio.h>
#include <stdlib.h>

#include "upstream/drivers.h"

enum { POOL_SIZE_DEFAULT = 4 };

struct batcher_call {
    struct list link; /* in the queue, a connection's batch or the failures */
    struct upstream_request *request;
    struct batcher_connection *connection;
    size_t addresses_tried;
    bool repeated;
    enum upstream_status status; /* these two are for the failures */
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

/* Puts the call before `position`, which is a list's head or one of its nodes. */
static void move_call(struct batcher_call *call, struct list *position,
                      struct batcher_connection *connection) {
    list_remove(&call->link);
    list_append(position, &call->link);
    call->connection = connection;
}

static void fail_later(struct batcher *batcher, struct batcher_call *call,
                       enum upstream_status status, const char *cause) {
    call->status = status;
    snprintf(call->cause, sizeof call->cause, "%.*s", CAUSE_SIZE - 1, cause);
    move_call(call, &batcher->failures, NULL);
    schedule(batcher);
}

static void complete(struct batcher_call *call, const struct upstream_reply *reply) {
    struct upstream_request *request = call->request;
    list_remove(&call->link);
    free(call);
    request->done(request, reply);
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
    connection->batcher->address = connection->address + 1;
    resolver_doubt(&connection->batcher->resolver);
    drop(connection);
}

void batcher_unreachable(struct batcher_connection *connection, const char *cause) {
    struct batcher *batcher = connection->batcher;
    LIST_EACH (node, &connection->calls)
        if (++call_of(node)->addresses_tried >= batcher->resolver.addresses.count)
            fail_later(batcher, call_of(node), UPSTREAM_FAILED, cause);
    try_next_address(connection);
}

/* On a connection that never answered, the first call is the likely culprit, and is not repeated.
 */
void batcher_lost(struct batcher_connection *connection, const char *cause) {
    struct batcher *batcher = connection->batcher;
    batcher_retire(connection);
    if (connection->state == CONNECTION_IS_DROPPED)
        return;
    bool innocent = connection->proven;
    LIST_EACH (node, &connection->calls) {
        struct batcher_call *call = call_of(node);
        if (!innocent || call->request->operation != UPSTREAM_LOAD || call->repeated)
            fail_later(batcher, call, UPSTREAM_FAILED, cause);
        call->repeated = true;
        innocent = connection->state == CONNECTION_IS_READY;
    }
    abandon(connection);
}

void batcher_ready(struct batcher_connection *connection) {
    struct batcher *batcher = connection->batcher;
    connection->state = CONNECTION_IS_READY;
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

void batcher_answer(struct batcher_connection *connection, const struct upstream_reply *reply) {
    INVARIANT(!list_empty(&connection->calls));
    connection->proven = true;
    complete(call_of(connection->calls.next), reply);
    if (is_idle(connection) && !list_empty(&connection->batcher->queue))
        schedule(connection->batcher);
}

static void take_queue(struct batcher_connection *connection) {
    LIST_EACH (node, &connection->batcher->queue)
        move_call(call_of(node), &connection->calls, connection);
}

static void fail_queue(struct batcher *batcher, enum upstream_status status, const char *cause) {
    LIST_EACH (node, &batcher->queue)
        fail_later(batcher, call_of(node), status, cause);
}

static void open_connection(struct batcher *batcher) {
    const struct addresses *addresses = &batcher->resolver.addresses;
    enum resolver_status status = resolver_poll(&batcher->resolver);
    if (status == RESOLVER_FAILED)
        fail_queue(batcher, UPSTREAM_FAILED, batcher->resolver.error.text);
    if (status != RESOLVER_READY)
        return;
    struct batcher_connection *connection = calloc(1, batcher->transport->connection_size);
    if (!connection) {
        fail_queue(batcher, UPSTREAM_REFUSED, CAUSE_NO_MEMORY);
        return;
    }
    connection->batcher = batcher;
    connection->address = batcher->address % addresses->count;
    list_init(&connection->calls);
    list_append(&batcher->connections, &connection->link);
    batcher->connection_count++;
    take_queue(connection);
    batcher->transport->open(connection, addresses->items[connection->address]);
}

static void send_queue(struct batcher *batcher) {
    LIST_EACH (node, &batcher->connections) {
        if (is_idle(connection_of(node))) {
            take_queue(connection_of(node));
            batcher_ready(connection_of(node));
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

static void on_dispatch(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct batcher *batcher = context;
    for (struct list *node; (node = list_pop(&batcher->failures));) {
        struct batcher_call *call = call_of(node);
        char cause[CAUSE_SIZE];
        struct upstream_reply reply =
            reply_of(call->status, memcpy(cause, call->cause, CAUSE_SIZE));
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
    *call = (struct batcher_call){.request = request};
    request->driver_state = call;
    list_append(&batcher->queue, &call->link);
    schedule(batcher);
    return true;
}

/* The loads of a hung batch go out again. Its writes do not: they may yet be carried out. */
static void abandon_hung(struct batcher_connection *connection) {
    LIST_EACH (node, &connection->calls)
        if (call_of(node)->request->operation != UPSTREAM_LOAD)
            fail_later(connection->batcher, call_of(node), UPSTREAM_REFUSED,
                       "its connection was dropped when another request timed out");
    abandon(connection);
}

void batcher_cancel(struct upstream_client *client UNUSED, struct upstream_request *request) {
    struct batcher_call *call = request->driver_state;
    struct batcher_connection *connection = call->connection;
    list_remove(&call->link);
    free(call);
    if (connection && connection->state == CONNECTION_IS_READY)
        abandon_hung(connection);
    else if (connection && list_empty(&connection->calls))
        try_next_address(connection);
}

bool batcher_init(struct batcher *batcher, struct event_base *base,
                  const struct cache_config *config, const struct transport *transport,
                  const char *host) {
    *batcher = (struct batcher){.base = base, .config = config, .transport = transport};
    list_init(&batcher->queue);
    list_init(&batcher->failures);
    list_init(&batcher->connections);
    list_init(&batcher->dropped);
    batcher->dispatch = event_new(base, -1, 0, on_dispatch, batcher);
    resolver_init(&batcher->resolver, base, host, batcher->dispatch);
    return batcher->dispatch != NULL;
}

void batcher_destroy(struct batcher *batcher) {
    INVARIANT(list_empty(&batcher->queue) && list_empty(&batcher->failures));
    close_all(batcher, &batcher->connections);
    close_all(batcher, &batcher->dropped);
    resolver_destroy(&batcher->resolver);
    event_free(batcher->dispatch);
}
