/* Carries batches over one connection, with libpq in pipeline mode.
 *
 * How a key or value is bound and read depends on its type, and ALTER TABLE can change that at any
 * moment. So each request is a transaction of its own that first has the server describe the query.
 * That locks the query's tables, and the description holds until the transaction ends:
 *
 *     parse, describe | prepare the wrapper (loads only), execute, sync
 *
 * A request goes out in one of two ways:
 *
 *   - *In two halves*, split at the bar, with nothing else under way. The second half is built from
 *     the description. Writes go this way, so they never run with old types, and never leave on a
 *     connection that was closed while idle.
 *   - *Ahead*: whole, built from the previous description, in one round trip with its neighbours.
 *     Loads that change nothing go this way. If a description turns out to differ, the results of
 *     all that is under way are discarded, and those loads go out again.
 *
 * A request is answered at its sync, as a commit can still fail. An error spares its neighbours.
 *
 * libpq may close its socket in any call, so the event is never pending while libpq runs. */
#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ

#include "base/openssl.h"
#include "memory/reserve.h"
#include "upstream/postgresql_result.h"
#include "upstream/postgresql_session.h"

enum { OPERATION_COUNT = UPSTREAM_DELETE + 1 };

/* libpq's buffers never shrink. A session is charged for them, and closed if they pass the limit.
 */
#define SESSION_FOOTPRINT (64 * KIB)
#define BUFFERED_MAX (1 * MIB)

#define STATE_SYNTAX_ERROR "42601"
#define STATE_NOT_SUPPORTED "0A000"

/* The result that comes next. After an error, nothing matters until the sync. */
enum step { STEP_PARSE, STEP_DESCRIBE, STEP_WRAPPER, STEP_EXECUTE, STEP_SYNC };

struct session {
    struct batcher_connection connection;
    struct postgresql_attempt *attempt; /* until it is connected */
    PGconn *server;
    struct postgresql_place place;
    struct event *event;
    bool opened_writable;
    struct statement statements[OPERATION_COUNT];

    size_t under_way; /* requests, counted from the first of the batch */
    bool half_sent;   /* the only one under way lacks its second half */
    bool discarding;  /* all that is under way must go out again */
    bool sent_more;   /* libpq has been handed commands since it was last flushed */
    bool broken;      /* libpq failed to send; replies that came before that still count */
    const struct upstream_request *writing; /* a write or delete that may have been carried out */

    /* Of the first request under way. */
    enum step step;
    struct upstream_reply reply;
    struct tag_list tags;
    struct error error;

    size_t buffered; /* the most that libpq has had to hold */
};

static struct postgresql_connector *connector_of(const struct session *session) {
    return ((struct postgresql_client *)session->connection.batcher)->connector;
}

static const struct cache_config *config_of(const struct session *session) {
    return session->connection.batcher->config;
}

static bool is_dropped(const struct session *session) {
    return session->connection.state == CONNECTION_IS_DROPPED;
}

static void note_buffered(struct session *session, size_t bytes) {
    if (bytes <= session->buffered)
        return;
    reserve_charge(bytes - session->buffered);
    session->buffered = bytes;
}

/* Servers report both settings from version 14 on. An older one counts as not writable. */
static bool is_writable(const PGconn *server) {
    const char *standby = libpq.parameterStatus(server, "in_hot_standby");
    const char *read_only = libpq.parameterStatus(server, "default_transaction_read_only");
    return standby && read_only && strcmp(standby, "off") == 0 && strcmp(read_only, "off") == 0;
}

static void send_first_half(struct session *session, const struct upstream_request *request) {
    const char *source = statement_source(config_of(session), request->operation);
    INVARIANT(source);
    session->under_way++;
    session->sent_more = true;
    session->broken = session->broken || !libpq.sendPrepare(session->server, "", source, 0, NULL) ||
                      !libpq.sendDescribePrepared(session->server, "");
}

static void send_sync(struct session *session) {
    session->half_sent = false;
    session->sent_more = true;
    session->broken = session->broken || !libpq.pipelineSync(session->server);
}

static void send_second_half(struct session *session, const struct upstream_request *request) {
    if (request->operation != UPSTREAM_LOAD)
        session->writing = request;
    if (request->operation == UPSTREAM_WRITE)
        note_buffered(session, request->value->length);
    const struct statement *statement = &session->statements[request->operation];
    session->broken = session->broken || !statement_send(statement, session->server, request);
    send_sync(session);
}

static bool can_go_ahead(const struct session *session, const struct upstream_request *request) {
    const struct statement *statement = &session->statements[UPSTREAM_LOAD];
    return request && request->operation == UPSTREAM_LOAD && statement->wrapper &&
           !statement->changes_rows && !statement_refusal(statement, request);
}

/* Sends this request and those behind it, up to the first that cannot go ahead. */
static void send_ahead(struct session *session, const struct upstream_request *request) {
    while (can_go_ahead(session, request)) {
        send_first_half(session, request);
        send_second_half(session, request);
        request = batcher_following(&session->connection, request);
    }
}

static void send_more(struct session *session) {
    const struct upstream_request *request = batcher_expected(&session->connection);
    if (!request || session->under_way)
        return;
    session->discarding = false;
    if (can_go_ahead(session, request)) {
        send_ahead(session, request);
        return;
    }
    send_first_half(session, request);
    session->half_sent = true;
    session->broken = session->broken || !libpq.sendFlushRequest(session->server);
}

static void set_reply(struct session *session, struct upstream_reply reply) {
    blob_release(session->reply.value);
    session->reply = reply;
}

/* The first request's outcome is known, unless its commit fails. */
static void conclude(struct session *session, struct upstream_reply reply) {
    set_reply(session, reply);
    session->step = STEP_SYNC;
    if (session->half_sent)
        send_sync(session);
}

/* Takes `description`. */
static void take_description(struct session *session, const struct upstream_request *request,
                             PGresult *description) {
    struct statement *statement = &session->statements[request->operation];
    if (statement_matches(statement, description)) {
        libpq.clear(description);
    } else if (!session->half_sent) {
        libpq.clear(description);
        statement_clear(statement);
        session->discarding = true;
        return;
    } else if (!statement_rebuild(statement, config_of(session), request->operation, description,
                                  &session->error)) {
        bool is_load = request->operation == UPSTREAM_LOAD;
        conclude(session,
                 reply_of(is_load ? UPSTREAM_FAILED : UPSTREAM_REFUSED, session->error.text));
        return;
    }
    session->step = statement->wrapper ? STEP_WRAPPER : STEP_EXECUTE;
    if (!session->half_sent)
        return;
    const char *refusal = statement_refusal(statement, request);
    if (refusal) {
        conclude(session, reply_of(UPSTREAM_REFUSED, refusal));
        return;
    }
    send_second_half(session, request);
    if (request->operation == UPSTREAM_LOAD)
        send_ahead(session, batcher_following(&session->connection, request));
}

static void take_error(struct session *session, const struct upstream_request *request,
                       const PGresult *result) {
    bool cannot_be_wrapped = result_has_state(result, STATE_SYNTAX_ERROR) ||
                             result_has_state(result, STATE_NOT_SUPPORTED);
    if (session->step == STEP_WRAPPER && cannot_be_wrapped) {
        statement_unwrap(&session->statements[UPSTREAM_LOAD]);
        session->discarding = true;
    } else if (session->step < STEP_EXECUTE) {
        conclude(session, result_of_bad_query(result, request->operation, &session->error));
    } else {
        conclude(session, result_of_error(result, request->operation, &session->error));
    }
}

static void take_sync(struct session *session) {
    if (session->half_sent) {
        batcher_lost(&session->connection, CAUSE_RUBBISH);
        return;
    }
    session->under_way--;
    session->writing = NULL;
    session->step = STEP_PARSE;
    if (!session->discarding)
        batcher_answer(&session->connection, &session->reply);
    set_reply(session, reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH));
}

/* Takes `result`. */
static void take_result(struct session *session, PGresult *result) {
    const struct upstream_request *request = batcher_expected(&session->connection);
    ExecStatusType status = libpq.resultStatus(result);
    note_buffered(session, libpq.resultMemorySize(result));
    if (status == PGRES_PIPELINE_SYNC) {
        take_sync(session);
    } else if (status == PGRES_COPY_IN || status == PGRES_COPY_OUT || status == PGRES_COPY_BOTH) {
        batcher_lost(&session->connection, "a query may not be a COPY");
    } else if (session->discarding || status == PGRES_PIPELINE_ABORTED) {
        /* It says nothing about the request. */
    } else if (status == PGRES_FATAL_ERROR) {
        take_error(session, request, result);
    } else if (session->step == STEP_DESCRIBE) {
        take_description(session, request, result);
        return;
    } else if (session->step == STEP_EXECUTE) {
        conclude(session, result_of_statement(result, &session->statements[request->operation],
                                              request, config_of(session)->max_load_size,
                                              &session->tags, &session->error));
    } else if (session->step != STEP_SYNC) {
        session->step++;
    }
    libpq.clear(result);
}

/* libpq gives one NULL after each command's results, and more when it has nothing. */
static void take_results(struct session *session) {
    int nulls = 0;
    while (nulls < 2 && !is_dropped(session) && session->under_way &&
           !libpq.isBusy(session->server)) {
        PGresult *result = libpq.getResult(session->server);
        nulls = result ? 0 : nulls + 1;
        if (result)
            take_result(session, result);
        if (!is_dropped(session))
            send_more(session);
    }
    for (PGnotify *notice; (notice = libpq.notifies(session->server));)
        libpq.freemem(notice);
}

/* Decrypted bytes can wait inside OpenSSL, where the socket does not show them. */
static bool has_hidden_input(struct session *session) {
    const SSL *tls = libpq.sslStruct(session->server, "OpenSSL");
    return tls && openssl.SSL_pending(tls) > 0;
}

static void on_event(evutil_socket_t socket, short events, void *context);

static void wait_for(struct session *session, short events) {
    struct event_base *base = session->connection.batcher->base;
    if (event_assign(session->event, base, libpq.socket(session->server), events, on_event,
                     session) ||
        event_add(session->event, NULL))
        batcher_lost(&session->connection, CAUSE_NO_MEMORY);
}

/* Sends and reads what it can without waiting. Returns PQflush's verdict: 1 if there is more to
 * send, and -1 on failure. Sending may read too, so results are taken last. */
static int exchange(struct session *session) {
    int unsent = 0;
    send_more(session);
    do {
        unsent = libpq.flush(session->server);
        if (unsent < 0 || !libpq.consumeInput(session->server))
            return -1;
        session->sent_more = false;
        take_results(session);
    } while (!is_dropped(session) && !session->broken &&
             (session->sent_more || has_hidden_input(session)));
    return session->broken || libpq.status(session->server) != CONNECTION_OK ? -1 : unsent;
}

static void on_event(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct session *session = context;
    if (is_dropped(session))
        return;
    event_del(session->event);
    int unsent = exchange(session);
    if (is_dropped(session))
        return;
    if (unsent < 0) {
        libpq_last_error(session->server, &session->error);
        batcher_lost(&session->connection, session->error.text);
        return;
    }
    /* A server that has changed its role may no longer be the one that the URL asks for. */
    if (session->buffered > BUFFERED_MAX ||
        is_writable(session->server) != session->opened_writable)
        batcher_retire(&session->connection);
    postgresql_session_check_place(&session->connection);
    if (!is_dropped(session))
        wait_for(session, unsent ? EV_READ | EV_WRITE : EV_READ);
}

/* The session finds its requests in the batch, as not all of them can leave at once. */
static const char *add(struct batcher_connection *connection UNUSED,
                       const struct upstream_request *request UNUSED) {
    return NULL;
}

static void flush(struct batcher_connection *connection) {
    event_active(((struct session *)connection)->event, EV_WRITE, 0);
}

static bool may_repeat(const struct batcher_connection *connection,
                       const struct upstream_request *request) {
    return request != ((const struct session *)connection)->writing;
}

void postgresql_session_check_place(struct batcher_connection *connection) {
    struct session *session = (struct session *)connection;
    if (session->server && postgresql_connector_has_moved(connector_of(session), &session->place))
        batcher_retire(connection);
}

static void on_connected(void *context, PGconn *server, const struct postgresql_place *place,
                         const char *cause) {
    struct session *session = context;
    session->attempt = NULL;
    session->server = server;
    if (is_dropped(session))
        return;
    if (!server || !libpq.enterPipelineMode(server)) {
        batcher_unreachable(&session->connection, server != NULL, server ? CAUSE_RUBBISH : cause);
        return;
    }
    session->place = *place;
    session->opened_writable = is_writable(server);
    batcher_ready(&session->connection);
}

static void open_session(struct batcher_connection *connection, const char *address UNUSED) {
    struct session *session = (struct session *)connection;
    set_reply(session, reply_of(UPSTREAM_FAILED, CAUSE_RUBBISH));
    note_buffered(session, SESSION_FOOTPRINT);
    session->event = event_new(connection->batcher->base, -1, 0, on_event, session);
    if (session->event)
        session->attempt = postgresql_connect(connector_of(session), on_connected, session);
    if (!session->attempt)
        batcher_lost(connection, CAUSE_NO_MEMORY);
}

static void close_session(struct batcher_connection *connection) {
    struct session *session = (struct session *)connection;
    if (session->attempt)
        postgresql_connect_cancel(session->attempt);
    if (session->event)
        event_free(session->event);
    libpq.finish(session->server);
    for (size_t i = 0; i < COUNT_OF(session->statements); i++)
        statement_clear(&session->statements[i]);
    blob_release(session->reply.value);
    reserve_release(session->buffered);
}

const struct transport postgresql_transport = {
    .connection_size = sizeof(struct session),
    .open = open_session,
    .add = add,
    .flush = flush,
    .close = close_session,
    .may_repeat = may_repeat,
};
#endif
