/* The PostgreSQL driver: libpq without blocking, in pipeline mode.
 *
 * A new session connects, and then has the server describe the configured queries, since how a
 * value is bound and read depends on its type. Each request is followed by its own sync, which
 * makes it a transaction of its own: an error spares its neighbours. A request is answered at that
 * sync, as a commit can still fail.
 *
 * libpq may close its socket in any call, so the event is never pending while libpq runs. */
#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <inttypes.h>
#include <openssl/ssl.h>
#include <stdio.h>
#include <stdlib.h>

#include "memory/reserve.h"
#include "upstream/batcher.h"
#include "upstream/postgresql_statement.h"
#include "upstream/url.h"

enum { OPERATION_COUNT = UPSTREAM_DELETE + 1 };

/* libpq's buffers never shrink. A session is charged for them, and closed if they pass the limit.
 */
#define SESSION_FOOTPRINT (64 * KIB)
#define BUFFERED_MAX (1 * MIB)

struct postgresql_client {
    struct batcher batcher;
    char host[URL_HOST_MAX + 1]; /* empty if there is nothing to resolve */
};

struct session {
    struct batcher_connection connection;
    PGconn *server;
    struct event *event;
    bool connected;
    bool reached;       /* something accepted the connection */
    unsigned described; /* results so far; each statement has two */
    struct statement statements[OPERATION_COUNT];
    struct upstream_reply reply;
    struct error error;
    size_t batch_bytes;
    size_t buffered; /* the most that libpq has had to hold */
};

static void on_event(evutil_socket_t socket, short events, void *context);

static bool is_dropped(const struct session *session) {
    return session->connection.state == CONNECTION_IS_DROPPED;
}

static void fail_with_message(struct session *session) {
    const char *message = libpq.errorMessage(session->server);
    if (!*message)
        message = CAUSE_NO_MEMORY;
    struct error error;
    error_set(&error, "%.*s", (int)strcspn(message, "\n"), message);
    (session->reached ? batcher_lost : batcher_unreachable)(&session->connection, error.text);
}

static void wait_for(struct session *session, short events) {
    struct event_base *base = session->connection.batcher->base;
    event_del(session->event);
    if (event_assign(session->event, base, libpq.socket(session->server), events, on_event,
                     session) ||
        event_add(session->event, NULL))
        batcher_lost(&session->connection, CAUSE_NO_MEMORY);
}

static void note_buffered(struct session *session, size_t bytes) {
    if (bytes <= session->buffered)
        return;
    reserve_charge(bytes - session->buffered);
    session->buffered = bytes;
}

static const char *add(struct batcher_connection *connection,
                       const struct upstream_request *request) {
    struct session *session = (struct session *)connection;
    const struct statement *statement = &session->statements[request->operation];
    INVARIANT(statement->sql);
    const char *refusal = statement_refusal(statement, request);
    if (refusal)
        return refusal;
    event_del(session->event);
    if (request->operation == UPSTREAM_WRITE)
        session->batch_bytes += request->value->length;
    if (!statement_send(statement, session->server, request) ||
        !libpq.pipelineSync(session->server))
        fail_with_message(session);
    return NULL;
}

/* While sending, libpq may have read replies too, for which the socket will not wake anyone. */
static void flush(struct batcher_connection *connection) {
    struct session *session = (struct session *)connection;
    note_buffered(session, session->batch_bytes);
    session->batch_bytes = 0;
    event_active(session->event, EV_WRITE, 0);
}

static void take_description(struct session *session, const PGresult *result) {
    const struct cache_config *config = session->connection.batcher->config;
    enum upstream_operation operation = (enum upstream_operation)(session->described / 2);
    unsigned expected = 2 * (config->write_through ? OPERATION_COUNT : 1);
    ExecStatusType status = libpq.resultStatus(result);
    struct error error;
    if (session->described == expected) {
        if (status == PGRES_PIPELINE_SYNC)
            batcher_ready(&session->connection);
        else
            batcher_lost(&session->connection, CAUSE_RUBBISH);
    } else if (status != PGRES_COMMAND_OK) {
        const char *message = libpq.resultErrorField(result, PG_DIAG_MESSAGE_PRIMARY);
        error_set(&error, "%s: %s", statement_setting(operation),
                  message ? message : CAUSE_RUBBISH);
        batcher_lost(&session->connection, error.text);
    } else if (session->described++ % 2 && !statement_init(&session->statements[operation], config,
                                                           operation, result, &error)) {
        batcher_lost(&session->connection, error.text);
    }
}

static void forget_reply(struct session *session) {
    blob_release(session->reply.value);
    session->reply = reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH);
}

static void take_result(struct session *session, const PGresult *result) {
    struct batcher_connection *connection = &session->connection;
    ExecStatusType status = libpq.resultStatus(result);
    if (status == PGRES_PIPELINE_SYNC) {
        batcher_answer(connection, &session->reply);
        forget_reply(session);
    } else if (status == PGRES_COPY_IN || status == PGRES_COPY_OUT || status == PGRES_COPY_BOTH) {
        batcher_lost(connection, "a query may not be a COPY");
    } else {
        note_buffered(session, libpq.resultMemorySize(result));
        forget_reply(session);
        session->reply =
            statement_reply(result, batcher_expected(connection)->operation,
                            connection->batcher->config->max_load_size, &session->error);
    }
}

/* libpq gives one NULL after each statement's results, and more when it has nothing. */
static void take_results(struct session *session) {
    struct batcher_connection *connection = &session->connection;
    for (int nulls = 0;
         nulls < 2 && !libpq.isBusy(session->server) && batcher_expected(connection);) {
        PGresult *result = libpq.getResult(session->server);
        nulls = result ? 0 : nulls + 1;
        if (result && connection->state == CONNECTION_IS_OPENING)
            take_description(session, result);
        else if (result)
            take_result(session, result);
        libpq.clear(result);
    }
    for (PGnotify *notice; (notice = libpq.notifies(session->server));)
        libpq.freemem(notice);
}

/* Decrypted bytes can wait inside OpenSSL, where the socket does not show them. */
static bool has_hidden_input(struct session *session) {
    const SSL *tls = libpq.sslStruct(session->server, "OpenSSL");
    return tls && SSL_pending(tls) > 0;
}

static void exchange(struct session *session) {
    int unsent = libpq.flush(session->server);
    do {
        if (unsent < 0 || !libpq.consumeInput(session->server)) {
            fail_with_message(session);
            return;
        }
        take_results(session);
    } while (!is_dropped(session) && has_hidden_input(session));
    if (session->buffered > BUFFERED_MAX)
        batcher_retire(&session->connection);
    if (is_dropped(session))
        return;
    if (libpq.status(session->server) != CONNECTION_OK)
        fail_with_message(session);
    else if (!event_pending(session->event, EV_WRITE, NULL))
        wait_for(session, unsent ? EV_READ | EV_WRITE : EV_READ);
}

static bool ask_for_descriptions(struct session *session) {
    PGconn *server = session->server;
    if (libpq.setnonblocking(server, 1) != 0 || !libpq.enterPipelineMode(server))
        return false;
    for (enum upstream_operation operation = 0; operation <= UPSTREAM_DELETE; operation++) {
        const char *source = statement_source(session->connection.batcher->config, operation);
        if (source && (!libpq.sendPrepare(server, "", source, 0, NULL) ||
                       !libpq.sendDescribePrepared(server, "")))
            return false;
    }
    return libpq.pipelineSync(server);
}

static void continue_connecting(struct session *session) {
    PostgresPollingStatusType status = libpq.connectPoll(session->server);
    session->connected = status == PGRES_POLLING_OK;
    session->reached |= status == PGRES_POLLING_READING || session->connected;
    if (status == PGRES_POLLING_FAILED || (session->connected && !ask_for_descriptions(session)))
        fail_with_message(session);
    else
        wait_for(session, status == PGRES_POLLING_READING ? EV_READ : EV_WRITE);
}

static void on_event(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct session *session = context;
    if (is_dropped(session))
        return;
    if (session->connected)
        exchange(session);
    else
        continue_connecting(session);
}

static void ignore_notice(void *context UNUSED, const char *message UNUSED) {}

/* What comes before the URL is a default that it may override. A server does not notice that a
 * connection was dropped until its query ends, so statement_timeout is what bounds its sessions. */
static PGconn *start_connecting(const struct cache_config *config, const char *address) {
    char options[64];
    snprintf(options, sizeof options, "-c statement_timeout=%" PRId64,
             min_i64(config->load_timeout, INT32_MAX));
    const char *const names[] = {"fallback_application_name",
                                 "client_encoding",
                                 "gssencmode",
                                 "options",
                                 "dbname",
                                 "hostaddr",
                                 NULL};
    const char *const values[] = {"larder",         "UTF8",  "disable", options,
                                  config->upstream, address, NULL};
    return libpq.connectStartParams(names, values, 1);
}

static void open_session(struct batcher_connection *connection, const char *address) {
    struct session *session = (struct session *)connection;
    forget_reply(session);
    note_buffered(session, SESSION_FOOTPRINT);
    session->event = event_new(connection->batcher->base, -1, 0, on_event, session);
    session->server = start_connecting(connection->batcher->config, address);
    if (!session->event || !session->server) {
        batcher_lost(connection, CAUSE_NO_MEMORY);
    } else if (libpq.status(session->server) == CONNECTION_BAD) {
        fail_with_message(session);
    } else {
        libpq.setNoticeProcessor(session->server, ignore_notice, NULL);
        wait_for(session, EV_WRITE);
    }
}

static void close_session(struct batcher_connection *connection) {
    struct session *session = (struct session *)connection;
    if (session->event)
        event_free(session->event);
    libpq.finish(session->server);
    for (size_t i = 0; i < COUNT_OF(session->statements); i++)
        statement_destroy(&session->statements[i]);
    forget_reply(session);
    reserve_release(session->buffered);
}

static const struct transport postgresql_transport = {
    .connection_size = sizeof(struct session),
    .open = open_session,
    .add = add,
    .flush = flush,
    .close = close_session,
};

static const char *option_value(const PQconninfoOption *options, const char *name) {
    for (; options->keyword; options++)
        if (strcmp(options->keyword, name) == 0 && options->val)
            return options->val;
    return "";
}

/* A password with a bare / or @ spills into the host or port, which later errors would quote. */
static bool choose_host(const PQconninfoOption *options, char *name, struct error *error) {
    const char *host = option_value(options, "host");
    const char *port = option_value(options, "port");
    bool local = host[0] == '/';
    uint32_t number = 0;
    if (!local && (strlen(host) > URL_HOST_MAX || !url_valid_host(host)))
        return error_set(error, "upstream: the URL needs one host, or host=/folder for a socket");
    if (*port && (!text_to_u32(text_of(port), &number) || !number || number > UINT16_MAX))
        return error_set(error, "upstream: the port must be a number from 1 to 65535");
    snprintf(name, URL_HOST_MAX + 1, "%s", local || *option_value(options, "hostaddr") ? "" : host);
    return true;
}

/* libpq's own message is not passed on, as it quotes the URL. */
static bool find_host(const char *url, char *name, struct error *error) {
    PQconninfoOption *options = libpq.conninfoParse(url, NULL);
    if (!options)
        return error_set(error, "upstream: libpq cannot read the URL; check its percent-encoding "
                                "and the names of its options");
    bool found = choose_host(options, name, error);
    libpq.conninfoFree(options);
    return found;
}

static bool postgresql_check(const struct cache_config *config, struct error *error) {
    char host[URL_HOST_MAX + 1];
    return libpq_load(error) && find_host(config->upstream, host, error) &&
           statement_check_settings(config, error);
}

static struct upstream_client *postgresql_open(struct event_base *base,
                                               const struct cache_config *config) {
    struct postgresql_client *client = calloc(1, sizeof *client);
    struct error error;
    if (client && find_host(config->upstream, client->host, &error) &&
        batcher_init(&client->batcher, base, config, &postgresql_transport,
                     client->host[0] ? client->host : NULL))
        return (struct upstream_client *)client;
    free(client);
    return NULL;
}

static void postgresql_close(struct upstream_client *client) {
    batcher_destroy((struct batcher *)client);
    free(client);
}

const struct upstream_driver postgresql_driver = {
    .scheme = "postgresql",
    .check = postgresql_check,
    .open = postgresql_open,
    .submit = batcher_submit,
    .cancel = batcher_cancel,
    .close = postgresql_close,
};
#endif
