/* One connection of the PostgreSQL driver's pool, as a transport for the batcher. */
#pragma once
#include "upstream/batcher.h"
#include "upstream/postgresql_connect.h"

/* The batcher of every session is the first member of one of these. */
struct postgresql_client {
    struct batcher batcher;
    struct postgresql_connector *connector;
};

extern const struct transport postgresql_transport;

/* Closes the connection if it is idle and its host's name has moved. */
void postgresql_session_check_place(struct batcher_connection *connection);
