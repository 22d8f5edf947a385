/* Connects to PostgreSQL without blocking: finds a URL's hosts, tries their addresses in turn until
 * one suits target_session_attrs, and logs in. Use a connector and its attempts on one thread. */
#pragma once
#include <event2/event.h>

#include "upstream/libpq.h"
#include "upstream/resolver.h"

struct postgresql_connect_settings {
    const char *url;       /* it has passed postgresql_url_check, and outlives the connector */
    int64_t timeout;       /* milliseconds: the statement_timeout, and what the hosts share */
    bool prefers_writable; /* a read-only server will do only if no other answers */
};

/* Where a connection leads. */
struct postgresql_place {
    size_t host;
    char address[ADDRESS_SIZE];
};

struct postgresql_connector;
struct postgresql_attempt;

/* Called once, from the event loop, when the attempt has already been freed. The callee owns
 * `server`, which is in non-blocking mode. If that is NULL, `cause` says why. */
typedef void postgresql_connected(void *context, PGconn *server,
                                  const struct postgresql_place *place, const char *cause);

/* Reads nothing and connects to nothing yet. NULL means out of memory. */
struct postgresql_connector *
postgresql_connector_create(struct event_base *base, struct postgresql_connect_settings settings);
/* With no attempt under way. */
void postgresql_connector_destroy(struct postgresql_connector *connector);
/* Whether the host's name has left this place. Asking is what keeps the name's addresses fresh. */
bool postgresql_connector_has_moved(struct postgresql_connector *connector,
                                    const struct postgresql_place *place);

/* NULL means out of memory. The last address has no time limit, so the caller needs its own. */
struct postgresql_attempt *postgresql_connect(struct postgresql_connector *connector,
                                              postgresql_connected *done, void *context);
/* `done` is not called. The next attempt starts behind the address that this one was trying. */
void postgresql_connect_cancel(struct postgresql_attempt *attempt);
