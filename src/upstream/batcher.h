/* Queueing, connections and retries for the upstreams that take many requests in one round trip.
 *
 * Calls wait in a queue until the end of the loop's turn. The whole queue then goes, as one batch,
 * to an idle connection or to a new one; if the pool is full it waits for the first to come free. A
 * connection carries one batch at a time, so nothing is ever sent behind a request that has hung.
 *
 * A connection is OPENING, READY or DROPPED. Dropping one moves its calls back to the queue or to
 * the list of failures, but closes nothing and calls nobody: both happen at the next dispatch. So a
 * transport may go on using its connection after any function here, and stops once it is DROPPED.
 */
#pragma once
#include "base/list.h"
#include "upstream/resolver.h"
#include "upstream/upstream.h"

enum { CAUSE_SIZE = 256 };

enum connection_state { CONNECTION_IS_OPENING, CONNECTION_IS_READY, CONNECTION_IS_DROPPED };

/* The first member of a transport's own struct, which starts zeroed. */
struct batcher_connection {
    struct list link;
    struct batcher *batcher;
    struct list calls; /* in the order of their replies */
    enum connection_state state;
    size_t address;
    bool proven;    /* it has answered before */
    bool abandoned; /* dropped with requests under way, which had better not arrive */
};

/* No function here may call batcher_answer, which is for the transport's own events. */
struct transport {
    size_t connection_size;
    /* Leads to batcher_ready, batcher_unreachable or batcher_lost, now or later. */
    void (*open)(struct batcher_connection *connection, const char *address);
    /* Buffers a request. Returns NULL, or why this request alone cannot be sent. */
    const char *(*add)(struct batcher_connection *connection,
                       const struct upstream_request *request);
    void (*flush)(struct batcher_connection *connection);
    void (*close)(struct batcher_connection *connection);
};

/* The first member of a driver's client. */
struct batcher {
    struct event_base *base;
    const struct cache_config *config;
    const struct transport *transport;
    struct resolver resolver;
    struct event *dispatch;
    struct list queue, failures;
    struct list connections, dropped;
    size_t connection_count;
    size_t address; /* the one to try next */
};

/* `host` is as for resolver_init. On failure there is nothing to destroy. */
bool batcher_init(struct batcher *batcher, struct event_base *base,
                  const struct cache_config *config, const struct transport *transport,
                  const char *host);
void batcher_destroy(struct batcher *batcher);
/* These two are a driver's submit and cancel. */
bool batcher_submit(struct upstream_client *client, struct upstream_request *request);
void batcher_cancel(struct upstream_client *client, struct upstream_request *request);

/* The connection is open and logged in; its first batch is sent. */
void batcher_ready(struct batcher_connection *connection);
/* Nothing answered at this address, so the host's next one is tried. */
void batcher_unreachable(struct batcher_connection *connection, const char *cause);
/* The connection is of no more use. Its loads are sent once more. Its writes fail: the first copy
 * might yet be carried out, after a later write of the key. */
void batcher_lost(struct batcher_connection *connection, const char *cause);
/* Drops the connection if it is idle. */
void batcher_retire(struct batcher_connection *connection);
/* The request whose reply is next, or NULL. It may be gone after any return to the loop. */
const struct upstream_request *batcher_expected(const struct batcher_connection *connection);
void batcher_answer(struct batcher_connection *connection, const struct upstream_reply *reply);
