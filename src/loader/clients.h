/* Each worker's client for a source, and its replacement when its connections go out of date.
 *
 * A client is a driver's pool of connections. It is out of date at `max_connection_age`, and when
 * its source's *generation* moves on: at a reload, when `ca_file` is replaced, or when a reply says
 * so. New requests then go to a fresh client, and the old one closes once its requests have ended.
 * No request moves between the two, so none is lost or sent twice. */
#pragma once
#include "loader/source.h"

/* Belongs to its worker, and holds a reference to the source. */
struct pooled_client {
    struct list link;
    struct source *source;
    struct upstream_client *client;
    size_t outstanding; /* requests submitted and not ended, counted by the caller */
    uint64_t generation;
    int64_t expires_at;
};

/* The client for a new request. NULL means out of memory. */
struct pooled_client *clients_current(struct source *source, struct loader_worker *worker);
/* For a reply that says `outdated`. Returns whether the next request gets another client, which it
 * does not if clients have been replaced too often lately. */
bool clients_note_outdated(struct pooled_client *pooled);
/* Puts every worker's client out of date. Any thread. */
void clients_replace_all(struct source *source);
