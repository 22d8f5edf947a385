/* A configured query as the server last described it, and how a request is bound to it. */
#pragma once
#include "upstream/libpq.h"
#include "upstream/upstream.h"

/* The numbers of built-in types, which never change. */
enum {
    TYPE_BOOL = 16,
    TYPE_BYTEA = 17,
    TYPE_TEXT = 25,
    TYPE_CHAR = 1042,
    TYPE_VARCHAR = 1043,
    TYPE_DATE = 1082,
    TYPE_TIMESTAMP = 1114,
    TYPE_TIMESTAMPTZ = 1184,
    TYPE_INTERVAL = 1186,
};

/* The columns of a wrapper's one row, which comes in binary format. The TTL is seconds, as text,
 * and the tags are an array, as text. */
enum { WRAPPER_VALUE, WRAPPER_TOO_LARGE, WRAPPER_TTL, WRAPPER_TAGS, WRAPPER_COLUMNS };

/* Starts zeroed, which is "not described". */
struct statement {
    PGresult *description;
    /* A load's query inside another, which has the server keep to one row and to max_load_size.
     * NULL if the query runs as it was written. */
    char *wrapper;
    bool changes_rows;
};

/* The query for an operation, or NULL if the cache never does that. */
const char *statement_source(const struct cache_config *config, enum upstream_operation operation);
const char *statement_setting(enum upstream_operation operation);
bool statement_check_settings(const struct cache_config *config, struct error *error);

/* Where a load's query has these, or 0 if it has none. The value is column 0, the tags are a later
 * one with that name, and the TTL is the first of the rest. */
int statement_tags_column(const PGresult *description);
int statement_ttl_column(const PGresult *description);

/* Whether the statement was built from a description with the same types and columns. */
bool statement_matches(const struct statement *statement, const PGresult *description);
/* Builds the statement anew, and owns `description` even if that fails. */
bool statement_rebuild(struct statement *statement, const struct cache_config *config,
                       enum upstream_operation operation, PGresult *description,
                       struct error *error);
/* For a query that the server accepts alone, but not inside another. */
void statement_unwrap(struct statement *statement);
void statement_clear(struct statement *statement);

/* Returns NULL if the request can be bound to the statement, or else why not. */
const char *statement_refusal(const struct statement *statement,
                              const struct upstream_request *request);
/* Prepares the wrapper, if there is one, and runs the connection's unnamed statement. */
bool statement_send(const struct statement *statement, PGconn *server,
                    const struct upstream_request *request);
