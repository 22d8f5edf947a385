/* What a PostgreSQL URL means once libpq has added a service file and the PG* variables to it. */
#pragma once
#include "upstream/libpq.h"

enum { POSTGRESQL_HOSTS_MAX = 16 };

struct postgresql_host {
    const char *name;    /* a host name, an address or a socket's folder; may be empty */
    const char *address; /* its `hostaddr`, or empty */
    const char *port;
};

struct postgresql_url {
    const char *text;
    PQconninfoOption *options; /* NULL until it has been read; the hosts point into it */
    struct postgresql_host hosts[POSTGRESQL_HOSTS_MAX];
    size_t host_count;
};

/* Checks the text alone, and loads libpq. Main thread only. No error here quotes the URL. */
bool postgresql_url_check(const char *text, struct error *error);
/* For a text that passed the check, and outlives `url`. On failure there is nothing to destroy. */
bool postgresql_url_read(struct postgresql_url *url, const char *text, struct error *error);
void postgresql_url_destroy(struct postgresql_url *url);

/* The value of one of libpq's options, or an empty string. */
const char *postgresql_url_option(const struct postgresql_url *url, const char *name);
/* What to hand the resolver for this host: NULL for a socket. */
const char *postgresql_host_to_resolve(const struct postgresql_host *host);

/* PQconnectStartParams for one address of one host. `session_kind` is a target_session_attrs, and
 * `statement_timeout` is in milliseconds. */
PGconn *postgresql_url_start(const struct postgresql_url *url, const struct postgresql_host *host,
                             const char *address, const char *session_kind,
                             int64_t statement_timeout);
