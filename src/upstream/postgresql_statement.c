#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/tags.h"
#include "upstream/postgresql_sql.h"
#include "upstream/postgresql_statement.h"

enum { PARAMETERS_MAX = 2 };
/* As text, a tag may have quotes, a comma, and a backslash before each byte. */
enum { TAGS_TEXT_MAX = TAGS_MAX * (2 * TAG_LENGTH_MAX + 4) };
enum { FORMAT_TEXT, FORMAT_BINARY };

const char *statement_source(const struct cache_config *config, enum upstream_operation operation) {
    if (operation == UPSTREAM_LOAD)
        return config->query;
    if (!config->write_through)
        return NULL;
    if (operation == UPSTREAM_WRITE)
        return config->write_query;
    return config->delete_through ? config->delete_query : NULL;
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
    if (!check_source(config, UPSTREAM_LOAD, error))
        return false;
    if (!config->write_through)
        return true;
    return check_source(config, UPSTREAM_WRITE, error) &&
           (!config->delete_through || check_source(config, UPSTREAM_DELETE, error));
}

/* For these types the binary format is the bytes themselves. */
static bool is_string_type(Oid type) {
    return type == TYPE_BYTEA || type == TYPE_TEXT || type == TYPE_VARCHAR;
}

int statement_tags_column(const PGresult *description) {
    for (int i = 1; i < libpq.nfields(description); i++)
        if (strcmp(libpq.fname(description, i), "tags") == 0)
            return i;
    return 0;
}

int statement_ttl_column(const PGresult *description) {
    int column = statement_tags_column(description) == 1 ? 2 : 1;
    return column < libpq.nfields(description) ? column : 0;
}

/* Writes SQL that turns the query's TTL into seconds. */
static void put_ttl_expression(FILE *out, const PGresult *description) {
    int column = statement_ttl_column(description);
    Oid type = libpq.ftype(description, column);
    if (!column)
        fputs("NULL", out);
    else if (type == TYPE_INTERVAL)
        fprintf(out, "extract(epoch FROM c%d)", column);
    else if (type == TYPE_DATE || type == TYPE_TIMESTAMP || type == TYPE_TIMESTAMPTZ)
        fprintf(out, "extract(epoch FROM c%d::timestamptz) - extract(epoch FROM now())", column);
    else
        fprintf(out, "c%d", column);
}

/* A longer array is cut off, which makes it unreadable. */
static void put_tags_expression(FILE *out, const PGresult *description) {
    int column = statement_tags_column(description);
    if (column)
        fprintf(out, "left(c%d::text, %d)", column, TAGS_TEXT_MAX);
    else
        fputs("NULL::text", out);
}

/* libpq buffers every row whole, so it is the server that must keep to one row and to the limit.
 * Every column is renamed, to c0, c1 and so on, so that the query's own names cannot clash. */
static char *wrap_query(struct text query, const PGresult *description, uint64_t max_load_size) {
    char *sql = NULL;
    size_t size = 0;
    FILE *out = open_memstream(&sql, &size);
    if (!out)
        return NULL;
    fputs("WITH found(c0", out);
    for (int i = 1; i < libpq.nfields(description); i++)
        fprintf(out, ", c%d", i);
    uint64_t limit = min_u64(max_load_size, INT32_MAX);
    fprintf(out,
            ") AS (\n%.*s\n) "
            "SELECT CASE WHEN octet_length(value) <= %" PRIu64 " THEN value END, "
            "octet_length(value) > %" PRIu64 ", left(ttl, 64), tags "
            "FROM (SELECT c0%s AS value, (",
            (int)query.length, query.data, limit, limit,
            is_string_type(libpq.ftype(description, 0)) ? "" : "::text");
    put_ttl_expression(out, description);
    fputs(")::text AS ttl, ", out);
    put_tags_expression(out, description);
    fputs(" AS tags FROM found LIMIT 1) AS first_row", out);
    bool failed = ferror(out);
    if (fclose(out) == 0 && !failed)
        return sql;
    free(sql);
    return NULL;
}

bool statement_matches(const struct statement *statement, const PGresult *description) {
    const PGresult *known = statement->description;
    if (!known || libpq.nparams(known) != libpq.nparams(description) ||
        libpq.nfields(known) != libpq.nfields(description))
        return false;
    for (int i = 0; i < libpq.nparams(known); i++)
        if (libpq.paramtype(known, i) != libpq.paramtype(description, i))
            return false;
    for (int i = 0; i < libpq.nfields(known); i++)
        if (libpq.ftype(known, i) != libpq.ftype(description, i) ||
            strcmp(libpq.fname(known, i), libpq.fname(description, i)) != 0)
            return false;
    return true;
}

static bool build(struct statement *statement, const struct cache_config *config,
                  enum upstream_operation operation, struct error *error) {
    int count = operation == UPSTREAM_WRITE ? 2 : 1;
    if (libpq.nparams(statement->description) != count)
        return error_set(error, "%s must use %s, and no other parameter",
                         statement_setting(operation), count == 1 ? "$1" : "$1 and $2");
    if (operation != UPSTREAM_LOAD)
        return true;
    if (libpq.nfields(statement->description) == 0)
        return error_set(error, "query returns no column");
    struct sql_outline outline = sql_outline(config->query);
    statement->changes_rows = outline.changes_rows;
    statement->wrapper = wrap_query(outline.body, statement->description, config->max_load_size);
    return statement->wrapper || error_set(error, CAUSE_NO_MEMORY);
}

bool statement_rebuild(struct statement *statement, const struct cache_config *config,
                       enum upstream_operation operation, PGresult *description,
                       struct error *error) {
    statement_clear(statement);
    statement->description = description;
    if (build(statement, config, operation, error))
        return true;
    statement_clear(statement);
    return false;
}

void statement_unwrap(struct statement *statement) {
    free(statement->wrapper);
    statement->wrapper = NULL;
}

void statement_clear(struct statement *statement) {
    libpq.clear(statement->description);
    statement->description = NULL;
    statement->changes_rows = false;
    statement_unwrap(statement);
}

static struct text parameter_of(const struct upstream_request *request, int index) {
    if (index == 0)
        return request->id.length ? request->id : text_of("");
    return (struct text){request->value->data, request->value->length};
}

const char *statement_refusal(const struct statement *statement,
                              const struct upstream_request *request) {
    for (int i = 0; i < libpq.nparams(statement->description); i++) {
        struct text parameter = parameter_of(request, i);
        if (libpq.paramtype(statement->description, i) != TYPE_BYTEA &&
            memchr(parameter.data, '\0', parameter.length))
            return i == 0 ? "the key holds a NUL, which only bytea can"
                          : "the value holds a NUL, which only bytea can";
    }
    return NULL;
}

/* Strings go as they are. For a number, JSON and the like, the server parses a copy with a NUL. */
bool statement_send(const struct statement *statement, PGconn *server,
                    const struct upstream_request *request) {
    char *copies[PARAMETERS_MAX] = {0};
    const char *values[PARAMETERS_MAX] = {0};
    int lengths[PARAMETERS_MAX] = {0};
    int formats[PARAMETERS_MAX] = {0};
    Oid types[PARAMETERS_MAX] = {0};
    int count = libpq.nparams(statement->description);
    bool sent = true;
    INVARIANT(count <= PARAMETERS_MAX);
    for (int i = 0; i < count; i++) {
        struct text parameter = parameter_of(request, i);
        INVARIANT(parameter.data);
        types[i] = libpq.paramtype(statement->description, i);
        formats[i] = is_string_type(types[i]) ? FORMAT_BINARY : FORMAT_TEXT;
        if (formats[i] == FORMAT_TEXT)
            parameter.data = copies[i] = strndup(parameter.data, parameter.length);
        values[i] = parameter.data;
        lengths[i] = (int)parameter.length;
        sent = sent && parameter.data;
    }
    if (statement->wrapper)
        sent = sent && libpq.sendPrepare(server, "", statement->wrapper, count, types);
    sent = sent && libpq.sendQueryPrepared(server, "", count, values, lengths, formats,
                                           statement->wrapper ? FORMAT_BINARY : FORMAT_TEXT);
    for (size_t i = 0; i < COUNT_OF(copies); i++)
        free(copies[i]);
    return sent;
}
#endif
