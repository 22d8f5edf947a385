#include "server/connection.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "base/openssl.h"
#include "command/waiting_reads.h"
#include "memory/allocator.h"
#include "memory/reserve.h"

enum {
    HOLDER_BYTES = 4 * KIB,
    PROGRESS_BYTES = 16 * KIB, /* less than this in STALL_MILLISECONDS is a stall */
    STALL_MILLISECONDS = 1000,
    SHORT_STALL_MILLISECONDS = 200, /* see stall_limit */
};

static void mark_ready(struct connection *connection) {
    if (list_empty(&connection->in_ready))
        list_append(&connection->worker->ready, &connection->in_ready);
}

static void wake(struct session *session) {
    mark_ready(CONTAINER_OF(session, struct connection, session));
}

static void on_readable(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct connection *connection = argument;
    connection->readable = true;
    mark_ready(connection);
}

static void on_writable(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct connection *connection = argument;
    connection->blocked = false;
    connection->readable |= connection->ssl != NULL; /* a handshake may have been waiting */
    mark_ready(connection);
}

static void set_reading(struct connection *connection, bool reading) {
    if (reading == connection->reading)
        return;
    connection->reading = reading;
    connection->broken |= (reading ? event_add(&connection->read_event, NULL)
                                   : event_del(&connection->read_event)) != 0;
}

static void block(struct connection *connection) {
    if (!connection->write_event)
        connection->write_event =
            event_new(connection->worker->base, connection->session.peer.descriptor, EV_WRITE,
                      on_writable, connection);
    connection->blocked = true;
    connection->broken |= !connection->write_event || event_add(connection->write_event, NULL) != 0;
}

static void on_arrival(struct message *message) {
    struct connection *connection = CONTAINER_OF(message, struct connection, arrival);
    struct worker *worker = connection->worker;
    int descriptor = connection->session.peer.descriptor;
    log_line(LOG_DEBUG, "connection %d opened on %s", descriptor,
             connection->session.peer.listener);
    list_init(&connection->in_ready);
    list_init(&connection->in_holders);
    list_append(&worker->connections, &connection->in_worker);
    pipeline_open(&connection->session, &worker->executor, connection->binding, wake);
    event_assign(&connection->read_event, worker->base, descriptor, EV_READ | EV_PERSIST,
                 on_readable, connection);
    set_reading(connection, true);
    if (connection->broken)
        connection_close(connection, "error");
}

bool connection_hand_over(struct worker *worker, const struct peer *peer, SSL *ssl,
                          enum binding binding) {
    struct connection *connection = calloc(1, sizeof *connection);
    if (!connection)
        return false;
    reserve_charge_standing(sizeof *connection);
    connection->worker = worker;
    connection->ssl = ssl;
    connection->binding = binding;
    connection->session.peer = *peer;
    worker->executor.engine->monitor.connections++;
    mailbox_post(&worker->mailbox, &connection->arrival, on_arrival);
    return true;
}

void connection_close(struct connection *connection, const char *reason) {
    int descriptor = connection->session.peer.descriptor;
    log_line(LOG_DEBUG, "connection %d closed: %s", descriptor, reason);
    reserve_park(connection->parked, 0);
    pipeline_close(&connection->session, reason);
    event_del(&connection->read_event);
    if (connection->write_event)
        event_free(connection->write_event);
    if (connection->ssl)
        tls_end(connection->ssl);
    connection->session.engine->monitor.connections--;
    close(descriptor);
    list_remove(&connection->in_ready);
    list_remove(&connection->in_holders);
    list_remove(&connection->in_worker);
    reserve_end_claim(&connection->line_claim);
    input_consume(&connection->input, connection->input.length);
    reserve_release_standing(sizeof *connection);
    free(connection);
    /* The reserve already counts its blobs as free, so their memory must be freed soon too. */
    epoch_throttle();
}

/* A session that is not taking input is still read from a little, to notice its client leave. */
static bool wants_input(const struct connection *connection) {
    enum session_state state = connection->session.state;
    if (connection->ended || UNLIKELY(reserve_is_waiting(&connection->line_claim)))
        return false;
    return state == SESSION_READING ||
           (state != SESSION_CLOSING && connection->input.length < READ_SIZE);
}

static void refuse_input(struct connection *connection) {
    struct session *session = &connection->session;
    log_line(LOG_VERBOSE, "connection %d refused: no memory for its request",
             session->peer.descriptor);
    protocol_refuse_input(&session->output, &session->parser);
    output_end(&session->output);
    session->state = SESSION_CLOSING;
    session->failed = true;
}

static void on_line_granted(struct reserve_claim *claim) {
    mark_ready(CONTAINER_OF(claim, struct connection, line_claim));
}

/* Returns whether the next read of a long line fits. A line that has to wait claims all that it
 * could come to need, so that it never waits again while it holds more. */
static bool make_room_for_line(struct connection *connection) {
    struct input *input = &connection->input;
    size_t most = max_u64(pipeline_get_line_max(&connection->session), input->length) + READ_SIZE;
    enum input_room room = input_make_room(input, READ_SIZE, most, &connection->line_claim);
    if (room == INPUT_MUST_WAIT)
        reserve_wait(&connection->line_claim, most - input_bulk(input), input_bulk(input),
                     on_line_granted);
    else if (room == INPUT_NO_MEMORY)
        refuse_input(connection);
    return room == INPUT_HAS_ROOM;
}

bool connection_plan_read(struct connection *connection, struct transfer *transfer, char *buffer,
                          size_t body_most) {
    if (!connection->readable || !wants_input(connection))
        return false;
    if (UNLIKELY(connection->input.length + READ_SIZE > INPUT_ESSENTIAL_BYTES) &&
        !make_room_for_line(connection))
        return false;
    connection->readable = false;
    size_t count = 0;
    struct iovec body = session_body_space(&connection->session);
    connection->reading_body = body.iov_len && !connection->input.length;
    if (connection->reading_body)
        transfer->vectors[count++] =
            (struct iovec){body.iov_base, min_u64(body.iov_len, body_most)};
    if (!connection->reading_body || body.iov_len <= body_most)
        transfer->vectors[count++] = (struct iovec){buffer, READ_SIZE};
    transfer->descriptor = connection->session.peer.descriptor;
    transfer->message.msg_iovlen = count;
    return true;
}

void connection_transfer_tls(struct connection *connection, struct transfer *transfer,
                             enum direction direction) {
    const struct engine *engine = connection->session.engine;
    struct tls_progress progress = tls_transfer(connection->ssl, transfer, direction);
    if (progress.must_write)
        block(connection);
    connection->readable |= progress.has_input;
    if (connection->greeted)
        return;
    connection->greeted = openssl.SSL_is_init_finished(connection->ssl);
    if (connection->greeted)
        engine_count(engine, SERVER_SSL_NEW_SESSIONS, !openssl.SSL_session_reused(connection->ssl));
    else
        engine_count(engine, SERVER_SSL_HANDSHAKE_ERRORS, transfer->result == -EPROTO);
}

/* Returns how many bytes the transfer moved. */
static size_t take_result(struct connection *connection, const struct transfer *transfer,
                          enum server_counter counter) {
    if (transfer->result < 0) {
        connection->broken |= transfer->result != -EAGAIN && transfer->result != -EINTR;
        return 0;
    }
    engine_count(connection->session.engine, counter, (uint64_t)transfer->result);
    connection->moved += (size_t)transfer->result;
    return (size_t)transfer->result;
}

static void keep_input(struct connection *connection, struct text text) {
    if (UNLIKELY(!input_append(&connection->input, text)))
        refuse_input(connection);
}

struct text connection_take_input(struct connection *connection, const struct transfer *transfer,
                                  const char *buffer) {
    struct text fresh = {buffer, 0};
    if (transfer) {
        fresh.length = take_result(connection, transfer, SERVER_BYTES_READ);
        connection->ended = transfer->result == 0;
        if (UNLIKELY(connection->reading_body)) {
            size_t into_body = min_u64(fresh.length, transfer->vectors[0].iov_len);
            allocator_note_growth(into_body);
            connection->session.received += into_body;
            fresh.length -= into_body;
        }
    }
    if (LIKELY(!connection->input.length))
        return fresh;
    keep_input(connection, fresh);
    return input_text(&connection->input);
}

/* A session that is not reading keeps its line and its write's value until its earlier requests
 * have been answered, and those may need memory themselves. */
static void park_bulk(struct connection *connection) {
    size_t parked = 0;
    if (connection->session.state != SESSION_READING) {
        parked = session_parked_bulk(&connection->session);
        if (!reserve_is_waiting(&connection->line_claim))
            parked += input_bulk(&connection->input) + connection->line_claim.granted;
    }
    reserve_park(connection->parked, parked);
    connection->parked = parked;
}

void connection_run(struct connection *connection, struct text input, struct arena *arena) {
    size_t taken = pipeline_run(&connection->session, input, arena);
    if (connection->input.length) {
        input_consume(&connection->input, taken);
        if (taken)
            reserve_end_claim(&connection->line_claim);
    } else if (taken < input.length) {
        keep_input(connection, (struct text){input.data + taken, input.length - taken});
    }
    if (UNLIKELY(connection->session.state != SESSION_READING || connection->parked))
        park_bulk(connection);
    if (UNLIKELY(connection->ended))
        pipeline_end_input(&connection->session);
}

bool connection_plan_write(struct connection *connection, struct transfer *transfer) {
    const struct output *output = &connection->session.output;
    if (connection->blocked || connection->broken || output->failed)
        return false;
    transfer->descriptor = connection->session.peer.descriptor;
    transfer->message.msg_iovlen = output_gather(output, transfer->vectors, TRANSFER_VECTORS);
    return transfer->message.msg_iovlen > 0;
}

static bool is_finished(const struct connection *connection) {
    const struct session *session = &connection->session;
    if (connection->ended && session_is_watching(session))
        return true;
    return !session->output.first && (session->state == SESSION_CLOSING ||
                                      (connection->ended && session->state == SESSION_READING));
}

/* Memory that only the client can release, by sending the rest or by reading. */
static size_t held_for_client(const struct connection *connection) {
    const struct session *session = &connection->session;
    size_t incoming =
        connection->input.length + (session->receiving ? session->receiving->value.length : 0);
    if (connection->blocked)
        return incoming + session->claimed + session->output.copied + session->output.referenced;
    bool waits_for_us =
        session->state != SESSION_READING || reserve_is_waiting(&connection->line_claim);
    return waits_for_us ? 0 : incoming;
}

static bool waits_for_memory(const struct connection *connection) {
    return reserve_is_waiting(&connection->session.claim) ||
           reserve_is_waiting(&connection->line_claim);
}

/* Whether its client is waiting for work of ours, or for its turn to have memory. */
static bool is_being_served(const struct connection *connection) {
    const struct session *session = &connection->session;
    return session->job || session->load_count || waits_for_memory(connection);
}

static void note_queueing(struct connection *connection, int64_t now) {
    if (!waits_for_memory(connection)) {
        connection->queued_long = now - connection->queued_at >= STALL_MILLISECONDS;
        connection->queued_at = 0;
    } else if (!connection->queued_at) {
        connection->queued_at = now;
    }
}

static void note_state(struct connection *connection) {
    struct session *session = &connection->session;
    size_t held = held_for_client(connection);
    enum peer_state state = held ? PEER_RECEIVING : PEER_IDLE;
    if (connection->blocked)
        state = PEER_SENDING;
    else if (is_being_served(connection))
        state = session_is_watching(session) ? PEER_WATCHING : PEER_WAITING;
    STORE_RELAXED(&session->peer.state, (uint8_t)state);
    if (UNLIKELY(connection->queued_at || waits_for_memory(connection)))
        note_queueing(connection, session->executor->now);
    connection->queued_long &= held >= HOLDER_BYTES;
    if (LIKELY(held < HOLDER_BYTES && !connection->holding))
        return;
    if (!connection->holding || connection->moved >= PROGRESS_BYTES) {
        connection->progress_at = session->executor->now;
        connection->moved = 0;
        connection->retried = false;
    }
    list_remove(&connection->in_holders);
    connection->holding = held >= HOLDER_BYTES;
    if (connection->holding)
        list_append(&connection->worker->holders, &connection->in_holders);
}

void connection_settle(struct connection *connection, const struct transfer *transfer) {
    struct session *session = &connection->session;
    size_t sent = transfer ? take_result(connection, transfer, SERVER_BYTES_WRITTEN) : 0;
    if (transfer && sent < transfer_size(transfer))
        block(connection);
    if (sent)
        STORE_RELAXED(&session->peer.active_at, session->executor->now);
    output_consume(&session->output, sent);
    output_detach(&session->output);
    epoch_throttle();

    bool resumes = UNLIKELY(session->unsent_loaded || session->postponed_count) &&
                   waiting_reads_note_sent(session, sent);
    bool has_more = resumes || session->state == SESSION_YIELDED ||
                    (session->state == SESSION_FULL && sent) || output_sendable(&session->output);
    bool again =
        (has_more && !connection->blocked) || (connection->readable && wants_input(connection));
    if (!again || wants_input(connection))
        set_reading(connection, wants_input(connection));
    if (UNLIKELY(connection->broken || session->output.failed || is_finished(connection))) {
        connection_close(connection, connection->broken || session->output.failed || session->failed
                                         ? "error"
                                         : "normal");
        return;
    }
    if (again)
        mark_ready(connection);
    note_state(connection);
}

/* How long a connection that holds memory may make no progress. Stalled clients reach the front of
 * the queue a few at a time, and each keeps all the rest waiting for that long. So just after one
 * has been closed, the limit is shorter for a client that queued for a long time: it has had all
 * that time to get its bytes ready. */
static int64_t stall_limit(const struct connection *connection, int64_t now) {
    bool others_stalled = now - connection->worker->shed_at < 2 * STALL_MILLISECONDS;
    bool suspect = others_stalled && connection->queued_long && !connection->blocked;
    return suspect ? SHORT_STALL_MILLISECONDS : STALL_MILLISECONDS;
}

void connection_shed_if_stalled(struct connection *connection, int64_t now) {
    static struct log_limit limit;
    if (now - connection->progress_at < stall_limit(connection, now) ||
        !held_for_client(connection))
        return;
    /* If the worker itself has been held up, what the client sent is still to be read. */
    if (!connection->blocked && !list_empty(&connection->in_ready))
        return;
    /* A socket turns writable only once half of its buffer has drained, so a slow reader can look
     * stalled. Try one more write before closing it. */
    if (connection->blocked && !connection->retried) {
        connection->retried = true;
        event_active(connection->write_event, EV_WRITE, 0);
        return;
    }
    log_limited(&limit, "short of memory: closed a stalled connection that held %zu bytes",
                held_for_client(connection));
    connection->worker->shed_at = now;
    engine_count(connection->session.engine, SERVER_SHED_CONNECTIONS, 1);
    connection_close(connection, "error");
}

void connection_close_if_idle(struct connection *connection, int64_t now) {
    struct session *session = &connection->session;
    if (is_being_served(connection) || now - LOAD_RELAXED(&session->peer.active_at) <=
                                           engine_config(session->engine)->idle_timeout)
        return;
    engine_count(session->engine, SERVER_IDLE_KICKS, 1);
    connection_close(connection, "idle_timeout");
}
