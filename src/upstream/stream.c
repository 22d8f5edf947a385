#include "upstream/stream.h"

#include <stdlib.h>

#include "base/clock.h"
#include "upstream/batcher.h"
#include "upstream/channel.h"
#include "upstream/drivers.h"
#include "upstream/trust.h"

enum { COPY_MAX = 1024 };

struct stream_client {
    struct batcher batcher;
    const struct dialect *dialect;
    struct endpoint endpoint;
    struct evbuffer *staged; /* a request, until all of it is encoded */
};

struct stream {
    struct batcher_connection connection;
    struct channel channel;
    struct decoder decoder;
};

static struct stream_client *client_of(const struct stream *stream) {
    return (struct stream_client *)stream->connection.batcher;
}

static bool is_dropped(const struct stream *stream) {
    return stream->connection.state == CONNECTION_IS_DROPPED;
}

static void flush(struct batcher_connection *connection) {
    channel_flush(&((struct stream *)connection)->channel);
}

static const char *add(struct batcher_connection *connection,
                       const struct upstream_request *request) {
    struct stream *stream = (struct stream *)connection;
    struct stream_client *client = client_of(stream);
    struct evbuffer *staged = client->staged;
    const char *refusal = client->dialect->encode(&client->endpoint, request, staged);
    size_t length = evbuffer_get_length(staged);
    if (!refusal && length > COPY_MAX) {
        evbuffer_add_buffer(stream->channel.output, staged);
    } else if (!refusal) {
        /* Copying keeps a batch of small requests in one piece, for one system call. */
        char bytes[COPY_MAX];
        evbuffer_copyout(staged, bytes, length);
        refusal = evbuffer_add(stream->channel.output, bytes, length) == 0 ? NULL : CAUSE_NO_MEMORY;
    }
    evbuffer_drain(staged, length);
    return refusal;
}

static void greet(struct stream *stream) {
    const struct stream_client *client = client_of(stream);
    enum greeting greeting =
        client->dialect->greet(&stream->decoder, &client->endpoint, stream->channel.output);
    if (greeting == GREETING_SENT)
        flush(&stream->connection);
    else if (greeting == GREETING_OVER)
        batcher_ready(&stream->connection);
    else
        batcher_lost(&stream->connection, CAUSE_NO_MEMORY);
}

static bool looks_closed(struct batcher_connection *connection) {
    return channel_has_news(&((struct stream *)connection)->channel);
}

static void probe(struct batcher_connection *connection) {
    struct stream *stream = (struct stream *)connection;
    const char *command = client_of(stream)->dialect->probe;
    stream->decoder.errand = ERRAND_PROBE;
    if (evbuffer_add(stream->channel.output, command, strlen(command)) == 0)
        flush(connection);
    else
        batcher_lost(connection, CAUSE_NO_MEMORY);
}

/* The reply waits until the lease is back, so that whoever hears of it can win the lease at once.
 */
static void return_lease(struct stream *stream, const struct upstream_request *request) {
    const struct stream_client *client = client_of(stream);
    struct decoder *decoder = &stream->decoder;
    if (!client->dialect->return_lease(&client->endpoint, request, decoder->cas,
                                       stream->channel.output)) {
        batcher_lost(&stream->connection, CAUSE_NO_MEMORY);
        return;
    }
    batcher_postpone(&stream->connection, &decoder->reply);
    flush(&stream->connection);
}

static void take_reply(struct stream *stream, const struct upstream_request *request) {
    struct batcher_connection *connection = &stream->connection;
    struct decoder *decoder = &stream->decoder;
    /* The upstream measured the lifetime at some moment since the batch left. */
    if (decoder->reply.ttl != UPSTREAM_NO_TTL)
        decoder->reply.ttl = max_i64(decoder->reply.ttl - (clock_now() - connection->sent_at), 0);
    if (decoder->won_lease)
        return_lease(stream, request);
    else
        batcher_answer(connection, &decoder->reply);
    if (decoder->out_of_step)
        batcher_lost(connection, decoder->reply.cause);
    decoder_next(decoder);
}

/* Takes the answer to a step of the greeting, or to a probe. */
static void take_own_reply(struct stream *stream) {
    decoder_next(&stream->decoder);
    if (stream->connection.state == CONNECTION_IS_OPENING)
        greet(stream);
    else
        batcher_ready(&stream->connection);
}

static struct stream *stream_of(struct channel *channel) {
    return CONTAINER_OF(channel, struct stream, channel);
}

static void on_input(struct channel *channel, struct text input) {
    struct stream *stream = stream_of(channel);
    struct batcher_connection *connection = &stream->connection;
    struct decoder *decoder = &stream->decoder;
    while (input.length && !is_dropped(stream)) {
        bool ready = connection->state == CONNECTION_IS_READY;
        const struct upstream_request *request = ready ? batcher_expected(connection) : NULL;
        if (ready && !request)
            break;
        if (batcher_expects_follow_up(connection))
            decoder->errand = ERRAND_RETURN_LEASE;
        enum decoded outcome = decoder_feed(decoder, request, &input);
        if (outcome == DECODED_RUBBISH || (!ready && input.length))
            batcher_lost(connection, decoder->reply.cause ? decoder->reply.cause : CAUSE_RUBBISH);
        else if (outcome == DECODED_REPLY && ready)
            take_reply(stream, request);
        else if (outcome == DECODED_REPLY)
            take_own_reply(stream);
    }
    /* Bytes that nobody asked for, or the rest of a refused value, must not meet the next batch. */
    if (input.length || decoder_is_skipping(decoder))
        batcher_retire(connection);
}

static void on_open(struct channel *channel) {
    if (!is_dropped(stream_of(channel)))
        greet(stream_of(channel));
}

/* A server may say why it is closing, as Redis does at `maxclients`. That is the better cause. */
static void on_failure(struct channel *channel, enum channel_state reached, const char *cause) {
    struct stream *stream = stream_of(channel);
    const char *last_words = stream->decoder.reply.cause;
    if (is_dropped(stream))
        return;
    if (reached == CHANNEL_OPEN)
        batcher_lost(&stream->connection, last_words ? last_words : cause);
    else
        batcher_unreachable(&stream->connection, reached == CHANNEL_SHAKING_HANDS, cause);
}

static void open_stream(struct batcher_connection *connection, const char *address) {
    static const struct channel_handlers handlers = {on_open, on_input, on_failure};
    struct stream *stream = (struct stream *)connection;
    const struct stream_client *client = client_of(stream);
    const struct cache_config *config = client->batcher.config;
    struct channel_target target = {.host = client->endpoint.url.host,
                                    .address = address,
                                    .port = client->endpoint.url.port,
                                    .secure = client->endpoint.secure,
                                    .ca_file = config->ca_file};
    decoder_init(&stream->decoder, client->dialect, config->max_load_size);
    channel_open(&stream->channel, client->batcher.base, &target, &handlers);
}

static void close_stream(struct batcher_connection *connection) {
    struct stream *stream = (struct stream *)connection;
    channel_close(&stream->channel, connection->abandoned);
    decoder_destroy(&stream->decoder);
}

static const struct transport stream_transport = {
    .connection_size = sizeof(struct stream),
    .open = open_stream,
    .add = add,
    .flush = flush,
    .close = close_stream,
    .looks_closed = looks_closed,
    .probe = probe,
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
    if (!dialect->parse_url(&endpoint, config->upstream, error))
        return false;
    return !endpoint.secure || trust_load(config->ca_file, error);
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
