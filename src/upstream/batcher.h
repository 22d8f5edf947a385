/* Queueing, connections and retries for the upstreams that take many requests in one round trip.
 *
 * Calls wait in a queue until the end of the loop's turn. The whole queue then goes, as one batch,
 * to an idle connection or to a new one; if the pool is full it waits for the first to come free. A
 * connection carries one batch at a time, so nothing is ever sent behind a request that has hung.
 *
 * A load that meets a closed connection is simply sent again. A write cannot be, because nobody
 * knows whether the first copy arrived. So a connection that has stood idle must first answer a
 * *probe*, a request that changes nothing, before it is trusted with a batch that holds a write.
 *
 *     OPENING --> READY <--> PROBING        and from any of these to DROPPED
 *
 * Dropping a connection moves its calls back to the queue or to the list of failures, but closes
 * nothing and calls nobody: both happen at the next dispatch. So a transport may go on using its
 * connection after any function here, and stops once it is DROPPED. */
#pragma once
#include "base/list.h"
#include "upstream/resolver.h"
#include "upstream/upstream.h"

enum { CAUSE_SIZE = 256 };

/* Far below any server's idle timeout, yet a busy connection never pays for a probe. */
enum { PROBE_AFTER_MILLISECONDS = 100 };

enum connection_state {
    CONNECTION_IS_OPENING,
    CONNECTION_IS_READY,
    CONNECTION_IS_PROBING,
    CONNECTION_IS_DROPPED,
};

/* The first member of a transport's own struct, which starts zeroed. */
struct batcher_connection {
    struct list link;
    struct batcher *batcher;
    struct list calls; /* in the order of their replies */
    enum connection_state state;
    size_t address_index;
    char address[ADDRESS_SIZE];
    int64_t sent_at; /* when its latest batch left */
    int64_t used_at; /* when it last answered */
    bool proven;     /* it has answered before, or has stood idle */
    bool abandoned;  /* dropped with requests under way, which had better not arrive */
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
    /* The last three may be NULL. This one asks the kernel, without waiting, whether the upstream
     * has closed an idle connection. */
    bool (*looks_closed)(struct batcher_connection *connection);
    /* Sends a probe. Leads to batcher_ready or batcher_lost, now or later. */
    void (*probe)(struct batcher_connection *connection);
    /* Whether this write or delete certainly has not been carried out and never will be, so that it
     * may go out again as a load does. It is asked of the whole batch before any call moves. */
    bool (*may_repeat)(const struct batcher_connection *connection,
                       const struct upstream_request *request);
};

/* The first member of a driver's client. */
struct batcher {
    struct event_base *base;
    const struct cache_config *config;
    const struct transport *transport;
    struct resolver resolver;
    struct event *dispatch;
    struct list queue, failures;
    struct list stranded; /* calls that no address answered, while the name is looked up again */
    struct list connections, dropped;
    size_t connection_count;
    size_t address_index; /* the one to try next */
};

/* `host` is as for resolver_init. On failure there is nothing to destroy. */
bool batcher_init(struct batcher *batcher, struct event_base *base,
                  const struct cache_config *config, const struct transport *transport,
                  const char *host);
void batcher_destroy(struct batcher *batcher);
/* These two are a driver's submit and cancel. */
bool batcher_submit(struct upstream_client *client, struct upstream_request *request);
void batcher_cancel(struct upstream_client *client, struct upstream_request *request);

/* The connection is open and logged in, or has answered its probe. Its batch is sent. */
void batcher_ready(struct batcher_connection *connection);
/* No connection could be opened at this address, so the host's next one is tried. `answered` says
 * that a server was there, as when its certificate is bad. If no address works, such a cause is the
 * one to report, because it says more than another address's "Connection refused". */
void batcher_unreachable(struct batcher_connection *connection, bool answered, const char *cause);
/* The connection is of no more use. Its loads are sent once more. Its writes fail: the first copy
 * might yet be carried out, after a later write of the key. A failed probe fails no call. */
void batcher_lost(struct batcher_connection *connection, const char *cause);
/* Drops the connection if it is idle. */
void batcher_retire(struct batcher_connection *connection);
/* The request whose reply is next, or NULL. It may be gone after any return to the loop. */
const struct upstream_request *batcher_expected(const struct batcher_connection *connection);
/* The request after this one in the connection's batch, or NULL. */
const struct upstream_request *batcher_following(const struct batcher_connection *connection,
                                                 const struct upstream_request *request);
void batcher_answer(struct batcher_connection *connection, const struct upstream_reply *reply);
/* In place of batcher_answer, for a load whose reply calls for one more command. The call moves to
 * the end of the batch and keeps `reply`, whose cause must be a constant. When that command has its
 * answer, batcher_answer delivers the reply that was kept. */
void batcher_postpone(struct batcher_connection *connection, const struct upstream_reply *reply);
/* Whether the next reply is to such a command. */
bool batcher_expects_follow_up(const struct batcher_connection *connection);
