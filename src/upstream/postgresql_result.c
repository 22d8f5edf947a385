#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <ctype.h>
#include <stdlib.h>

#include "upstream/postgresql_result.h"

#define STATE_READ_ONLY "25006"

bool result_has_state(const PGresult *result, const char *prefix) {
    const char *state = libpq.resultErrorField(result, PG_DIAG_SQLSTATE);
    return state && text_starts_with(text_of(state), text_of(prefix));
}

struct upstream_reply result_of_bad_query(const PGresult *result, enum upstream_operation operation,
                                          struct error *error) {
    const char *message = libpq.resultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    error_set(error, "%s: %s", statement_setting(operation), message ? message : CAUSE_RUBBISH);
    return reply_of(operation == UPSTREAM_LOAD ? UPSTREAM_FAILED : UPSTREAM_REFUSED, error->text);
}

/* The classes of SQLSTATE for a broken connection, a lack of resources, an operator's intervention
 * or a timeout, and a failure of the operating system. */
static bool is_trouble_of_the_server(const PGresult *result) {
    static const char *const classes[] = {"08", "53", "57", "58"};
    for (size_t i = 0; i < COUNT_OF(classes); i++)
        if (result_has_state(result, classes[i]))
            return true;
    return false;
}

/* A server that refuses a write, even for a full disk, may well go on serving loads. The messages
 * of class 22 quote the value, so they stay out of the log. */
struct upstream_reply result_of_error(const PGresult *result, enum upstream_operation operation,
                                      struct error *error) {
    const char *state = libpq.resultErrorField(result, PG_DIAG_SQLSTATE);
    const char *message = libpq.resultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
    if (!state || !message)
        return reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH);
    if (result_has_state(result, "22"))
        message = "the key or value does not suit its type";
    error_set(error, "%s (SQLSTATE %s)", message, state);
    bool counts = operation == UPSTREAM_LOAD && is_trouble_of_the_server(result);
    struct upstream_reply reply =
        reply_of(counts ? UPSTREAM_FAILED : UPSTREAM_REFUSED, error->text);
    /* A read-only server has changed nothing, and a new connection may lead to the primary. */
    reply.outdated = result_has_state(result, STATE_READ_ONLY);
    return reply;
}

/* What is not a number gives no lifetime that can be trusted, so the value is not kept. */
static int64_t read_ttl(const PGresult *result, int column) {
    if (!column || libpq.getisnull(result, 0, column))
        return UPSTREAM_NO_TTL;
    char *end = NULL;
    double seconds = strtod(libpq.getvalue(result, 0, column), &end);
    while (isspace((unsigned char)*end))
        end++;
    if (*end || seconds <= 0)
        return 0;
    return seconds < (double)TTL_SECONDS_MAX ? (int64_t)(seconds * 1000) : TTL_SECONDS_MAX * 1000;
}

static struct upstream_reply found(struct text value, int64_t ttl,
                                   const struct upstream_request *request, uint64_t max_load_size) {
    if (value.length > max_load_size)
        return reply_of(UPSTREAM_REFUSED, CAUSE_TOO_LARGE);
    struct upstream_reply reply = reply_of(UPSTREAM_OK, NULL);
    reply.ttl = ttl;
    reply.value = blob_create_for_load(value.length, request->claim);
    if (reply.value) {
        blob_fill(reply.value, 0, value.data, value.length);
        return reply;
    }
    reply = reply_of(UPSTREAM_NO_MEMORY, CAUSE_NO_MEMORY);
    reply.memory_wanted = value.length;
    return reply;
}

static struct text field_of(const PGresult *result, int column) {
    return (struct text){libpq.getvalue(result, 0, column),
                         (size_t)libpq.getlength(result, 0, column)};
}

static struct upstream_reply read_wrapped_row(const PGresult *result,
                                              const struct upstream_request *request,
                                              uint64_t max_load_size) {
    if (libpq.nfields(result) != WRAPPER_COLUMNS)
        return reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH);
    if (libpq.getisnull(result, 0, WRAPPER_TOO_LARGE))
        return reply_of(UPSTREAM_NOT_FOUND, NULL);
    if (*libpq.getvalue(result, 0, WRAPPER_TOO_LARGE))
        return reply_of(UPSTREAM_REFUSED, CAUSE_TOO_LARGE);
    return found(field_of(result, WRAPPER_VALUE), read_ttl(result, WRAPPER_TTL), request,
                 max_load_size);
}

/* The row is in text format. Three types must be converted to match what a wrapper gives. */
static struct upstream_reply read_plain_row(const PGresult *result,
                                            const struct upstream_request *request,
                                            uint64_t max_load_size) {
    if (libpq.nfields(result) == 0 || libpq.getisnull(result, 0, 0))
        return reply_of(UPSTREAM_NOT_FOUND, NULL);
    struct text value = field_of(result, 0);
    unsigned char *decoded = NULL;
    Oid type = libpq.ftype(result, 0);
    if (type == TYPE_BYTEA) {
        decoded = libpq.unescapeBytea((const unsigned char *)value.data, &value.length);
        if (!decoded)
            return reply_of(UPSTREAM_REFUSED, CAUSE_NO_MEMORY);
        value.data = (const char *)decoded;
    } else if (type == TYPE_BOOL) {
        value = text_of(text_is(value, "t") ? "true" : "false");
    } else if (type == TYPE_CHAR) {
        while (value.length && value.data[value.length - 1] == ' ')
            value.length--;
    }
    struct upstream_reply reply =
        found(value, read_ttl(result, statement_ttl_column(result)), request, max_load_size);
    libpq.freemem(decoded);
    return reply;
}

static void read_tags(const PGresult *result, int column, struct tag_list *tags) {
    tag_list_clear(tags);
    if (column && !libpq.getisnull(result, 0, column))
        tag_list_read_array(tags, field_of(result, column));
}

struct upstream_reply result_of_statement(const PGresult *result, const struct statement *statement,
                                          const struct upstream_request *request,
                                          uint64_t max_load_size, struct tag_list *tags,
                                          struct error *error) {
    ExecStatusType status = libpq.resultStatus(result);
    if (status != PGRES_TUPLES_OK && status != PGRES_COMMAND_OK)
        return result_of_error(result, request->operation, error);
    if (request->operation == UPSTREAM_WRITE &&
        strcmp(libpq.cmdTuples((PGresult *)result), "0") == 0)
        return reply_of(UPSTREAM_REFUSED, "write_query changed no row");
    if (request->operation != UPSTREAM_LOAD)
        return reply_of(UPSTREAM_OK, NULL);
    if (libpq.ntuples(result) == 0)
        return reply_of(UPSTREAM_NOT_FOUND, NULL);
    struct upstream_reply reply = statement->wrapper
                                      ? read_wrapped_row(result, request, max_load_size)
                                      : read_plain_row(result, request, max_load_size);
    if (reply.status < UPSTREAM_REFUSED) {
        read_tags(result, statement->wrapper ? WRAPPER_TAGS : statement_tags_column(result), tags);
        tag_list_give(tags, &reply);
    }
    return reply;
}
#endif
