/* The PostgreSQL driver. Its parts, from the bottom up:
 *
 *   postgresql_url        a URL with the service file and the PG* variables added
 *   postgresql_connect    reaches one of the URL's hosts and logs in
 *   postgresql_sql        finds where a query ends, and whether it changes rows
 *   postgresql_statement  a query with its types, and how a request is bound to it
 *   postgresql_result     turns rows and errors into replies
 *   postgresql_session    carries batches over one connection
 *
 * The connector looks up the names, of which there may be several, so the batcher is given none. */
#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <stdlib.h>

#include "upstream/postgresql_session.h"
#include "upstream/postgresql_statement.h"
#include "upstream/postgresql_url.h"

static bool postgresql_check(const struct cache_config *config, struct error *error) {
    return postgresql_url_check(config->upstream, error) && statement_check_settings(config, error);
}

static struct upstream_client *postgresql_open(struct event_base *base,
                                               const struct cache_config *config) {
    struct postgresql_client *client = calloc(1, sizeof *client);
    if (!client)
        return NULL;
    /* A server does not notice that a connection was dropped until its query ends, so it is the
     * statement_timeout that bounds its sessions. */
    struct postgresql_connect_settings settings = {.url = config->upstream,
                                                   .timeout = config->load_timeout,
                                                   .prefers_writable = config->write_through};
    client->connector = postgresql_connector_create(base, settings);
    if (client->connector &&
        batcher_init(&client->batcher, base, config, &postgresql_transport, NULL))
        return (struct upstream_client *)client;
    if (client->connector)
        postgresql_connector_destroy(client->connector);
    free(client);
    return NULL;
}

static bool postgresql_submit(struct upstream_client *client, struct upstream_request *request) {
    struct batcher *batcher = (struct batcher *)client;
    LIST_EACH (node, &batcher->connections)
        postgresql_session_check_place(CONTAINER_OF(node, struct batcher_connection, link));
    return batcher_submit(client, request);
}

static void postgresql_close(struct upstream_client *opaque) {
    struct postgresql_client *client = (struct postgresql_client *)opaque;
    batcher_destroy(&client->batcher);
    postgresql_connector_destroy(client->connector);
    free(client);
}

const struct upstream_driver postgresql_driver = {
    .scheme = "postgresql",
    .check = postgresql_check,
    .open = postgresql_open,
    .submit = postgresql_submit,
    .cancel = batcher_cancel,
    .close = postgresql_close,
};
#endif
