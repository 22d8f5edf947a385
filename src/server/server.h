/* The daemon's main thread: it starts the workers, accepts connections, does the caches' upkeep,
 * and answers signals. */
#pragma once
#include "server/listeners.h"
#include "server/reload_socket.h"

struct server {
    /* Set by the caller; the rest starts zeroed. */
    struct engine *engine;
    int argc; /* the arguments are read again on each reload */
    char *const *argv;
    const char *host_root; /* where /proc and /sys are found: "" except in tests */

    struct event_base *base;
    struct tls tls;
    struct listeners listeners;
    struct worker **workers;
    size_t worker_count;
    struct pause pause;
    struct reload_socket *reload_socket;
    char **variables;          /* from the last `larder --reload` that applied; before that, NULL */
    struct event *flash_event; /* NULL without flash */
    struct event *tick;
    struct event *signals[4];
    int64_t next_review, next_host_review;
    bool restored;  /* the caches hold whatever the snapshot did, and may replace it */
    int stopped_by; /* the signal */
};

/* Checks what can be checked without a socket: credentials, upstreams and certificates. */
bool server_check(const struct config *config, struct error *error);

/* Does what may need root: reads certificates and binds ports. */
bool server_open(struct server *server, struct error *error);
bool server_start(struct server *server, struct error *error);
/* Returns after SIGTERM, SIGINT or SIGUSR1. */
void server_run(struct server *server);
/* Closes every connection, ends the workers and saves the snapshot. Call it even if server_open
 * failed. */
void server_stop(struct server *server);
void server_close(struct server *server);

/* reload.c: what SIGHUP and `larder --reload` do. `variables` replaces the environment that the
 * settings are read with, and NULL keeps it. Returns false unless every change took effect. */
bool server_reload(struct server *server, char *const *variables, struct error *error);
void server_log_notices(const struct config *config);
