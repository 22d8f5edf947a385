#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <ctype.h>
#include <endian.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "upstream/postgresql_statement.h"

/* The numbers of built-in types, which never change. */
enum { TYPE_BYTEA = 17, TYPE_TEXT = 25, TYPE_VARCHAR = 1043 };
enum { FORMAT_TEXT, FORMAT_BINARY };
enum { COLUMN_VALUE, COLUMN_TOO_LARGE, COLUMN_TTL, COLUMN_COUNT };

const char *statement_source(const struct cache_config *config, enum upstream_operation operation) {
    if (operation == UPSTREAM_LOAD)
        return config->query;
    if (!config->write_through)
        return NULL;
    return operation == UPSTREAM_WRITE ? config->write_query : config->delete_query;
}

const char *statement_setting(enum upstream_operation operation) {
    static const char *const names[] = {[UPSTREAM_LOAD] = "query",
                                        [UPSTREAM_WRITE] = "write_query",
                                        [UPSTREAM_DELETE] = "delete_query"};
    return names[operation];
}

static bool check_source(const struct cache_config *config, enum upstream_operation operation,
                         struct error *error) {
    const char *source = statement_source(config, operation);
    const char *name = statement_setting(operation);
    if (!source)
        return error_set(error, "%s is needed for a PostgreSQL upstream%s", name,
                         operation == UPSTREAM_LOAD ? "" : " with write_through");
    if (!strstr(source, "$1"))
        return error_set(error, "%s must use $1, the key without the prefix", name);
    if (operation == UPSTREAM_WRITE && !strstr(source, "$2"))
        return error_set(error, "%s must use $2, the value", name);
    return true;
}

bool statement_check_settings(const struct cache_config *config, struct error *error) {
    return check_source(config, UPSTREAM_LOAD, error) &&
           (!config->write_through || (check_source(config, UPSTREAM_WRITE, error) &&
                                       check_source(config, UPSTREAM_DELETE, error)));
}

/* For these types the binary format is the bytes themselves. */
static bool is_string_type(Oid type) {
    return type == TYPE_BYTEA || type == TYPE_TEXT || type == TYPE_VARCHAR;
}

/* libpq buffers every row whole, so it is the server that must keep to one row and to the limit. */
static char *wrap_query(const struct cache_config *config, const PGresult *description) {
    size_t length = strlen(config->query);
    while (length &&
           (config->query[length - 1] == ';' || isspace((unsigned char)config->query[length - 1])))
        length--;
    bool has_ttl = libpq.nfields(description) > 1;
    uint64_t limit = min_u64(config->max_load_size, INT32_MAX);
    char *sql = NULL;
    int written = asprintf(
        &sql,
        "WITH found(value%s) AS (\n%.*s\n) "
        "SELECT CASE WHEN octet_length(value) <= %" PRIu64 " THEN value END, "
        "octet_length(value) > %" PRIu64 ", "
        "CASE WHEN ttl > 1e12 THEN 1e15 WHEN ttl <= 0 THEN 0 ELSE ttl * 1000 END::int8 "
        "FROM (SELECT value%s AS value, %s::float8 AS ttl FROM found LIMIT 1) AS first_row",
        has_ttl ? ", ttl" : "", (int)length, config->query, limit, limit,
        is_string_type(libpq.ftype(description, 0)) ? "" : "::text", has_ttl ? "ttl" : "NULL");
    return written < 0 ? NULL : sql;
}

bool statement_init(struct statement *statement, const struct cache_config *config,
                    enum upstream_operation operation, const PGresult *description,
                    struct error *error) {
    int count = operation == UPSTREAM_WRITE ? 2 : 1;
    if (libpq.nparams(description) != count)
        return error_set(error, "%s must use %s, and no other parameter",
                         statement_setting(operation), count == 1 ? "$1" : "$1 and $2");
    if (operation == UPSTREAM_LOAD && libpq.nfields(description) == 0)
        return error_set(error, "query returns no column");
    statement->parameter_count = count;
    for (int i = 0; i < count; i++)
        statement->types[i] = libpq.paramtype(description, i);
    statement->sql = operation == UPSTREAM_LOAD ? wrap_query(config, description)
                                                : strdup(statement_source(config, operation));
    return statement->sql || error_set(error, CAUSE_NO_MEMORY);
}

void statement_destroy(struct statement *statement) {
    free(statement->sql);
}

static struct text parameter_of(const struct upstream_request *request, int index) {
    if (index == 0)
        return request->id.length ? request->id : text_of("");
    return (struct text){request->value->data, request->value->length};
}

const char *statement_refusal(const struct statement *statement,
                              const struct upstream_request *request) {
    for (int i = 0; i < statement->parameter_count; i++) {
        struct text parameter = parameter_of(request, i);
        if (statement->types[i] != TYPE_BYTEA && memchr(parameter.data, '\0', parameter.length))
            return i == 0 ? "the key holds a NUL, which only bytea can"
                          : "the value holds a NUL, which only bytea can";
    }
    return NULL;
}

/* Strings go as they are. For a number, JSON and the like, the server parses a copy with a NUL. */
bool statement_send(const struct statement *statement, PGconn *server,
                    const struct upstream_request *request) {
    char *copies[STATEMENT_PARAMETERS_MAX] = {0};
    const char *values[STATEMENT_PARAMETERS_MAX] = {0};
    int lengths[STATEMENT_PARAMETERS_MAX] = {0};
    int formats[STATEMENT_PARAMETERS_MAX] = {0};
    bool bound = true;
    INVARIANT(statement->parameter_count <= STATEMENT_PARAMETERS_MAX);
    for (int i = 0; i < statement->parameter_count; i++) {
        struct text parameter = parameter_of(request, i);
        INVARIANT(parameter.data);
        formats[i] = is_string_type(statement->types[i]) ? FORMAT_BINARY : FORMAT_TEXT;
        if (formats[i] == FORMAT_TEXT)
            parameter.data = copies[i] = strndup(parameter.data, parameter.length);
        values[i] = parameter.data;
        lengths[i] = (int)parameter.length;
        bound = bound && parameter.data;
    }
    bool sent =
        bound && libpq.sendQueryParams(server, statement->sql, statement->parameter_count,
                                       statement->types, values, lengths, formats, FORMAT_BINARY);
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        free(copies[i]);
    return sent;
}

/* Bad data (22), constraints (23), deadlocks (40), size limits (54) and raised exceptions (P0) are
 * one key's affair. The messages of class 22 quote the value, so they stay out of the log. */
static struct upstream_reply error_reply(const PGresult *result, struct error *error) {
    static const char *const refusals[] = {"22", "23", "40", "54", "P0"};
    const char *code = libpq.resultErrorField(result, PG_DIAG_SQLSTATE);
    const char *message = libpq.resultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    if (!code || !message)
        return reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH);
    if (strncmp(code, "22", 2) == 0)
        message = "the key or value does not suit its type";
    error_set(error, "%s (SQLSTATE %s)", message, code);
    for (size_t i = 0; i < COUNT_OF(refusals); i++)
        if (strncmp(code, refusals[i], 2) == 0)
            return reply_of(UPSTREAM_REFUSED, error->text);
    return reply_of(UPSTREAM_FAILED, error->text);
}

static struct upstream_reply row_reply(const PGresult *result, uint64_t value_limit) {
    if (libpq.nfields(result) != COLUMN_COUNT)
        return reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH);
    if (libpq.ntuples(result) == 0 || libpq.getisnull(result, 0, COLUMN_TOO_LARGE))
        return reply_of(UPSTREAM_NOT_FOUND, NULL);
    size_t length = (size_t)libpq.getlength(result, 0, COLUMN_VALUE);
    if (*libpq.getvalue(result, 0, COLUMN_TOO_LARGE) || length > value_limit)
        return reply_of(UPSTREAM_REFUSED, CAUSE_TOO_LARGE);
    struct upstream_reply reply = reply_of(UPSTREAM_OK, NULL);
    uint64_t ttl = 0;
    if (libpq.getlength(result, 0, COLUMN_TTL) == sizeof ttl) {
        memcpy(&ttl, libpq.getvalue(result, 0, COLUMN_TTL), sizeof ttl);
        reply.ttl = (int64_t)min_u64(be64toh(ttl), TTL_SECONDS_MAX * 1000);
    }
    reply.value = blob_copy(libpq.getvalue(result, 0, COLUMN_VALUE), length);
    return reply.value ? reply : reply_of(UPSTREAM_REFUSED, CAUSE_NO_MEMORY);
}

struct upstream_reply statement_reply(const PGresult *result, enum upstream_operation operation,
                                      uint64_t value_limit, struct error *error) {
    ExecStatusType status = libpq.resultStatus(result);
    if (status != PGRES_TUPLES_OK && status != PGRES_COMMAND_OK)
        return error_reply(result, error);
    if (operation == UPSTREAM_LOAD)
        return row_reply(result, value_limit);
    if (operation == UPSTREAM_WRITE && strcmp(libpq.cmdTuples((PGresult *)result), "0") == 0)
        return reply_of(UPSTREAM_REFUSED, "write_query changed no row");
    return reply_of(UPSTREAM_OK, NULL);
}
#endif
