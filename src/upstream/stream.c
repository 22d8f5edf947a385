#include "upstream/stream.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "upstream/batcher.h"
#include "upstream/drivers.h"

enum { READ_SIZE = 32768, WRITE_PIECES = 64, COPY_MAX = 1024 };

struct stream_client {
    struct batcher batcher;
    const struct dialect *dialect;
    struct endpoint endpoint;
    struct evbuffer *staged; /* a request, until all of it is encoded */
};

struct stream {
    struct batcher_connection connection;
    int socket;
    bool connected;
    struct event *readable, *writable;
    struct evbuffer *output;
    struct decoder decoder;
};

static struct stream_client *client_of(const struct stream *stream) {
    return (struct stream_client *)stream->connection.batcher;
}

static bool is_dropped(const struct stream *stream) {
    return stream->connection.state == CONNECTION_IS_DROPPED;
}

static void fail_with_errno(struct stream *stream, int number) {
    const struct url *url = &client_of(stream)->endpoint.url;
    char reason[128];
    struct error error;
    error_set(&error, "%s %s port %u: %s",
              stream->connected ? "lost the connection to" : "cannot connect to", url->host,
              url->port, strerror_r(number, reason, sizeof reason));
    (stream->connected ? batcher_lost : batcher_unreachable)(&stream->connection, error.text);
}

static void flush(struct batcher_connection *connection) {
    struct stream *stream = (struct stream *)connection;
    if (!evbuffer_get_length(stream->output))
        return;
    struct iovec pieces[WRITE_PIECES];
    int count = evbuffer_peek(stream->output, -1, NULL, pieces, WRITE_PIECES);
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = min_u64((size_t)count, WRITE_PIECES)};
    ssize_t sent = sendmsg(stream->socket, &message, MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN && errno != EINTR) {
        fail_with_errno(stream, errno);
        return;
    }
    evbuffer_drain(stream->output, (size_t)max_i64(sent, 0));
    if (evbuffer_get_length(stream->output) && event_add(stream->writable, NULL) != 0)
        batcher_lost(connection, CAUSE_NO_MEMORY);
}

static const char *add(struct batcher_connection *connection,
                       const struct upstream_request *request) {
    struct stream *stream = (struct stream *)connection;
    struct stream_client *client = client_of(stream);
    struct evbuffer *staged = client->staged;
    const char *refusal = client->dialect->encode(&client->endpoint, request, staged);
    size_t length = evbuffer_get_length(staged);
    if (!refusal && length > COPY_MAX) {
        evbuffer_add_buffer(stream->output, staged);
    } else if (!refusal) {
        /* Copying keeps a batch of small requests in one piece, for one system call. */
        char bytes[COPY_MAX];
        evbuffer_copyout(staged, bytes, length);
        refusal = evbuffer_add(stream->output, bytes, length) == 0 ? NULL : CAUSE_NO_MEMORY;
    }
    evbuffer_drain(staged, length);
    return refusal;
}

static void greet(struct stream *stream) {
    const struct stream_client *client = client_of(stream);
    enum greeting greeting =
        client->dialect->greet(&stream->decoder, &client->endpoint, stream->output);
    if (greeting == GREETING_SENT)
        flush(&stream->connection);
    else if (greeting == GREETING_OVER)
        batcher_ready(&stream->connection);
    else
        batcher_lost(&stream->connection, CAUSE_NO_MEMORY);
}

static void take_input(struct stream *stream, struct text input) {
    struct batcher_connection *connection = &stream->connection;
    struct decoder *decoder = &stream->decoder;
    while (input.length && !is_dropped(stream)) {
        bool greeting = connection->state == CONNECTION_IS_OPENING;
        const struct upstream_request *request = greeting ? NULL : batcher_expected(connection);
        if (!greeting && !request)
            break;
        enum decoded outcome = decoder_feed(decoder, request, &input);
        if (outcome == DECODED_RUBBISH || (greeting && input.length)) {
            batcher_lost(connection, decoder->reply.cause ? decoder->reply.cause : CAUSE_RUBBISH);
        } else if (outcome == DECODED_REPLY && greeting) {
            decoder_next(decoder);
            greet(stream);
        } else if (outcome == DECODED_REPLY) {
            batcher_answer(connection, &decoder->reply);
            decoder_next(decoder);
        }
    }
    /* Bytes that nobody asked for, or the rest of a refused value, must not meet the next batch. */
    if (input.length || decoder->value_left)
        batcher_retire(connection);
}

static void on_readable(evutil_socket_t socket, short events UNUSED, void *context) {
    struct stream *stream = context;
    if (is_dropped(stream))
        return;
    char bytes[READ_SIZE];
    ssize_t count = recv(socket, bytes, sizeof bytes, 0);
    if (count > 0)
        take_input(stream, (struct text){bytes, (size_t)count});
    else if (count == 0)
        batcher_lost(&stream->connection, "the upstream closed the connection");
    else if (errno != EAGAIN && errno != EINTR)
        fail_with_errno(stream, errno);
}

static void finish_connecting(struct stream *stream) {
    int number = 0;
    socklen_t size = sizeof number;
    if (getsockopt(stream->socket, SOL_SOCKET, SO_ERROR, &number, &size) != 0 || number) {
        fail_with_errno(stream, number ? number : errno);
        return;
    }
    stream->connected = true;
    if (event_add(stream->readable, NULL) == 0)
        greet(stream);
    else
        batcher_lost(&stream->connection, CAUSE_NO_MEMORY);
}

static void on_writable(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct stream *stream = context;
    if (is_dropped(stream))
        return;
    if (stream->connected)
        flush(&stream->connection);
    else
        finish_connecting(stream);
}

/* Returns 0 or an errno. With numbers alone, getaddrinfo does not use the network. */
static int start_connecting(struct stream *stream, const char *address) {
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV,
                             .ai_socktype = SOCK_STREAM};
    struct addrinfo *found = NULL;
    char port[8];
    *text_put_u64(port, client_of(stream)->endpoint.url.port) = '\0';
    if (getaddrinfo(address, port, &hints, &found) != 0)
        return EADDRNOTAVAIL;
    const int on = 1;
    stream->socket = socket(found->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool started =
        stream->socket >= 0 &&
        setsockopt(stream->socket, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) == 0 &&
        setsockopt(stream->socket, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on) == 0 &&
        (connect(stream->socket, found->ai_addr, found->ai_addrlen) == 0 || errno == EINPROGRESS);
    int number = started ? 0 : errno;
    freeaddrinfo(found);
    return number;
}

static void open_stream(struct batcher_connection *connection, const char *address) {
    struct stream *stream = (struct stream *)connection;
    struct batcher *batcher = connection->batcher;
    stream->socket = -1;
    decoder_init(&stream->decoder, client_of(stream)->dialect, batcher->config->max_load_size);
    int number = start_connecting(stream, address);
    if (number) {
        fail_with_errno(stream, number);
        return;
    }
    stream->output = evbuffer_new();
    stream->readable =
        event_new(batcher->base, stream->socket, EV_READ | EV_PERSIST, on_readable, stream);
    stream->writable = event_new(batcher->base, stream->socket, EV_WRITE, on_writable, stream);
    if (!stream->output || !stream->readable || !stream->writable ||
        event_add(stream->writable, NULL) != 0)
        batcher_lost(connection, CAUSE_NO_MEMORY);
}

static void close_stream(struct batcher_connection *connection) {
    struct stream *stream = (struct stream *)connection;
    if (stream->readable)
        event_free(stream->readable);
    if (stream->writable)
        event_free(stream->writable);
    if (stream->output)
        evbuffer_free(stream->output);
    decoder_destroy(&stream->decoder);
    if (stream->socket < 0)
        return;
    struct linger discard_unsent = {.l_onoff = connection->abandoned};
    setsockopt(stream->socket, SOL_SOCKET, SO_LINGER, &discard_unsent, sizeof discard_unsent);
    close(stream->socket);
}

static const struct transport stream_transport = {
    .connection_size = sizeof(struct stream),
    .open = open_stream,
    .add = add,
    .flush = flush,
    .close = close_stream,
};

static void release_value(const void *data UNUSED, size_t length UNUSED, void *value) {
    blob_release(value);
}

bool stream_put_value(struct evbuffer *output, struct blob *value) {
    if (value->length <= COPY_MAX) {
        if (evbuffer_add(output, value->data, value->length) != 0)
            return false;
    } else {
        if (evbuffer_add_reference(output, value->data, value->length, release_value, value) != 0)
            return false;
        blob_retain(value);
    }
    return evbuffer_add(output, "\r\n", 2) == 0;
}

bool stream_set_template(struct endpoint *endpoint, const char *path, struct error *error) {
    if (strchr(path, '?'))
        return error_set(error, "upstream: this scheme takes no options; write ? in a key as %%3F");
    path += *path == '/';
    endpoint->template = *path ? path : "{key}";
    return url_check_template(endpoint->template, error);
}

bool stream_check(const struct dialect *dialect, const struct cache_config *config,
                  struct error *error) {
    struct endpoint endpoint;
    return dialect->parse_url(&endpoint, config->upstream, error);
}

struct upstream_client *stream_open(const struct dialect *dialect, struct event_base *base,
                                    const struct cache_config *config) {
    struct stream_client *client = calloc(1, sizeof *client);
    if (!client)
        return NULL;
    struct error error;
    INVARIANT(dialect->parse_url(&client->endpoint, config->upstream, &error));
    client->dialect = dialect;
    client->staged = evbuffer_new();
    if (client->staged &&
        batcher_init(&client->batcher, base, config, &stream_transport, client->endpoint.url.host))
        return (struct upstream_client *)client;
    if (client->staged)
        evbuffer_free(client->staged);
    free(client);
    return NULL;
}

void stream_close(struct upstream_client *client) {
    struct stream_client *own = (struct stream_client *)client;
    batcher_destroy(&own->batcher);
    evbuffer_free(own->staged);
    free(own);
}
