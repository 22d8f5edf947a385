/* The sockets that clients connect to. They accept on the main thread, and deal connections to the
 * workers in turn. */
#pragma once
#include "server/tls.h"
#include "server/worker.h"

struct listeners {
    struct engine *engine;
    struct event_base *base;
    struct tls *tls;
    struct worker **workers;
    size_t next_worker;
    struct list all;
    struct event *resume; /* ends a pause in accepting */
    int64_t paused_at_us;
};

/* Checks how the addresses are written, without using the network. */
bool listeners_check(const struct config *config, struct error *error);
/* The caller sets the first four fields and initialises `all`. */
bool listeners_open_tcp(struct listeners *listeners, struct error *error);
/* Call this after larder has changed its user, so that the socket's file belongs to that user. */
bool listeners_open_unix(struct listeners *listeners, struct error *error);
/* Starts accepting, logs where, and writes the ports to the file MEMCACHED_PORT_FILENAME names. */
bool listeners_start(struct listeners *listeners, struct error *error);
/* Stops listening, but keeps the names that connections point to. */
void listeners_close(struct listeners *listeners);
void listeners_destroy(struct listeners *listeners);
