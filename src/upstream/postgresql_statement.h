/* The configured queries as one PostgreSQL connection runs them, and what their results mean. */
#pragma once
#include "upstream/libpq.h"
#include "upstream/upstream.h"

enum { STATEMENT_PARAMETERS_MAX = 2 };

struct statement {
    char *sql;
    int parameter_count;
    Oid types[STATEMENT_PARAMETERS_MAX];
};

/* The query for an operation, or NULL if the cache never does that. */
const char *statement_source(const struct cache_config *config, enum upstream_operation operation);
const char *statement_setting(enum upstream_operation operation);
bool statement_check_settings(const struct cache_config *config, struct error *error);

/* Builds a statement from the server's description of its source. */
bool statement_init(struct statement *statement, const struct cache_config *config,
                    enum upstream_operation operation, const PGresult *description,
                    struct error *error);
void statement_destroy(struct statement *statement);

/* Returns NULL if the request can be bound to the statement, or else why not. */
const char *statement_refusal(const struct statement *statement,
                              const struct upstream_request *request);
bool statement_send(const struct statement *statement, PGconn *server,
                    const struct upstream_request *request);
/* The caller owns the reply's value. Its cause may point into `error`. */
struct upstream_reply statement_reply(const PGresult *result, enum upstream_operation operation,
                                      uint64_t value_limit, struct error *error);
