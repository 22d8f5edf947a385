/* A client's socket, joined to its session. After connection_hand_over it belongs to one worker.
 *
 * It holds no buffer between requests: it reads into the worker's, and replies from the worker's
 * arena. A client that does not read its replies stops being read from, so what it holds is
 * bounded; if memory runs short all the same, those that have stalled are closed. */
#pragma once
#include <event2/event_struct.h>

#include "server/input.h"
#include "server/tls.h"
#include "server/worker_state.h"

struct connection {
    struct event read_event;
    struct list in_ready;
    struct worker *worker;
    SSL *ssl;
    struct input input;
    bool readable;
    bool reading;      /* read_event is armed */
    bool blocked;      /* write_event is armed */
    bool reading_body; /* the planned read starts in a large value */
    bool ended;        /* the client will send no more */
    bool broken;
    bool holding; /* it is in its worker's list of `holders` */
    bool retried; /* it seemed stalled, and has been written to once more */
    bool greeted; /* the TLS handshake is over */
    enum binding binding;
    size_t parked; /* of its bulk, as the reserve has been told */
    struct session session;

    struct event *write_event;
    struct list in_worker, in_holders;
    struct reserve_claim line_claim; /* for the rest of a long get line */
    int64_t progress_at;             /* while `holding`: when it last moved PROGRESS_BYTES */
    size_t moved;                    /* bytes moved since then */
    int64_t queued_at;               /* when it began to wait for memory; 0 if it is not waiting */
    bool queued_long;                /* it waited long for the memory that it holds */
    struct message arrival;
};

/* For the thread that accepted the socket; takes it over, with `ssl`. False if out of memory. */
bool connection_hand_over(struct worker *worker, const struct peer *peer, SSL *ssl,
                          enum binding binding);
void connection_close(struct connection *connection, const char *reason);

/* The stages of being served, in order. `buffer` has READ_SIZE bytes, and up to `body_most` may go
 * straight into a large value. A transfer is NULL if none was planned. Only connection_settle may
 * close the connection. */
bool connection_plan_read(struct connection *connection, struct transfer *transfer, char *buffer,
                          size_t body_most);
void connection_transfer_tls(struct connection *connection, struct transfer *transfer,
                             enum direction direction);
struct text connection_take_input(struct connection *connection, const struct transfer *transfer,
                                  const char *buffer);
void connection_run(struct connection *connection, struct text input, struct arena *arena);
bool connection_plan_write(struct connection *connection, struct transfer *transfer);
void connection_settle(struct connection *connection, const struct transfer *transfer);

void connection_shed_if_stalled(struct connection *connection, int64_t now);
void connection_close_if_idle(struct connection *connection, int64_t now);
