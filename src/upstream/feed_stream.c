/* The feeds of a larder and of Redis. They connect and log in as those upstreams do, and then hand
 * all input to a feed decoder.
 *
 * An attempt skips addresses that refuse the connection, and reports a refusal only if all of them
 * refuse. localhost often has one such address, which must not be logged or hide a real cause. */
#include <stdlib.h>

#include "upstream/channel.h"
#include "upstream/decoder.h"
#include "upstream/drivers.h"
#include "upstream/feed_decoder.h"
#include "upstream/resolver.h"
#include "upstream/trust.h"

struct stream_feed {
    struct event_base *base;
    const struct cache_config *config;
    const struct dialect *login_dialect;
    struct text prefix;
    struct endpoint endpoint;
    struct resolver resolver;
    struct event *step;     /* a lookup has finished, or an address is to be left */
    unsigned next_address;  /* moves past each address that led to no subscription */
    size_t addresses_tried; /* in this attempt */
    char address[ADDRESS_SIZE];

    enum { STAGE_IDLE, STAGE_RESOLVING, STAGE_LOGGING_IN, STAGE_LISTENING, STAGE_LEAVING } stage;
    struct channel channel; /* this and `login` exist in the last three stages */
    struct decoder login;
    struct feed_decoder decoder;
};

static void fail(struct stream_feed *feed, const char *cause) {
    feed_decoder_fail(&feed->decoder, cause);
}

/* Sends the next step of the login, or after the last, the subscription. */
static void greet(struct channel *channel) {
    struct stream_feed *feed = CONTAINER_OF(channel, struct stream_feed, channel);
    enum greeting greeting =
        feed->login_dialect->greet(&feed->login, &feed->endpoint, channel->output);
    bool added = greeting == GREETING_SENT;
    if (greeting == GREETING_OVER) {
        feed->stage = STAGE_LISTENING;
        added = feed->decoder.dialect->subscribe(&feed->decoder, feed->prefix, channel->output);
    }
    if (added)
        channel_flush(channel);
    else
        fail(feed, CAUSE_NO_MEMORY);
}

static void on_input(struct channel *channel, struct text input) {
    struct stream_feed *feed = CONTAINER_OF(channel, struct stream_feed, channel);
    while (input.length && feed->stage == STAGE_LOGGING_IN && !feed->decoder.failed) {
        enum decoded outcome = decoder_feed(&feed->login, NULL, &input);
        if (outcome == DECODED_RUBBISH) {
            fail(feed, feed->login.reply.cause);
        } else if (outcome == DECODED_REPLY) {
            decoder_next(&feed->login);
            greet(channel);
        }
    }
    feed_decoder_take(&feed->decoder, input);
}

static void on_failure(struct channel *channel, enum channel_state reached, const char *cause) {
    struct stream_feed *feed = CONTAINER_OF(channel, struct stream_feed, channel);
    bool has_more_addresses = feed->addresses_tried < feed->resolver.addresses.count;
    if (reached == CHANNEL_CONNECTING && has_more_addresses) {
        feed->stage = STAGE_LEAVING;
        event_active(feed->step, 0, 0);
    } else {
        fail(feed, cause);
    }
}

static void close_channel(struct stream_feed *feed) {
    channel_close(&feed->channel, false);
    decoder_destroy(&feed->login);
    resolver_doubt(&feed->resolver);
    if (!feed->decoder.subscribed)
        feed->next_address++;
}

static void on_step(UNUSED evutil_socket_t socket, UNUSED short events, void *context) {
    static const struct channel_handlers handlers = {greet, on_input, on_failure};
    struct stream_feed *feed = context;
    if (feed->stage == STAGE_LEAVING) {
        close_channel(feed);
        feed->stage = STAGE_RESOLVING;
    }
    if (feed->stage != STAGE_RESOLVING || feed->decoder.failed)
        return;
    enum resolver_status status = resolver_poll(&feed->resolver);
    if (status == RESOLVER_FAILED)
        fail(feed, feed->resolver.error.text);
    if (status != RESOLVER_READY)
        return;
    const struct addresses *addresses = &feed->resolver.addresses;
    memcpy(feed->address, addresses->items[feed->next_address % addresses->count], ADDRESS_SIZE);
    feed->addresses_tried++;
    struct channel_target target = {.host = feed->endpoint.url.host,
                                    .address = feed->address,
                                    .port = feed->endpoint.url.port,
                                    .secure = feed->endpoint.secure,
                                    .ca_file = feed->config->ca_file};
    feed->stage = STAGE_LOGGING_IN;
    decoder_init(&feed->login, feed->login_dialect, 0);
    channel_open(&feed->channel, feed->base, &target, &handlers);
}

static void stream_feed_connect(struct feed *opaque) {
    struct stream_feed *feed = (struct stream_feed *)opaque;
    feed_decoder_restart(&feed->decoder);
    feed->stage = STAGE_RESOLVING;
    feed->addresses_tried = 0;
    on_step(-1, 0, feed);
}

/* Loads go wherever the name leads, so a feed that stayed behind would hear the wrong server. */
static void stream_feed_ask(struct feed *opaque) {
    struct stream_feed *feed = (struct stream_feed *)opaque;
    const char *request = feed->decoder.dialect->heartbeat_request;
    if (resolver_poll(&feed->resolver) == RESOLVER_READY &&
        !resolver_lists(&feed->resolver, feed->address))
        fail(feed, FEED_CAUSE_MOVED);
    else if (evbuffer_add(feed->channel.output, request, strlen(request)) != 0)
        fail(feed, CAUSE_NO_MEMORY);
    else
        channel_flush(&feed->channel);
}

static void stream_feed_disconnect(struct feed *opaque) {
    struct stream_feed *feed = (struct stream_feed *)opaque;
    if (feed->stage >= STAGE_LOGGING_IN)
        close_channel(feed);
    feed->stage = STAGE_IDLE;
}

static void stream_feed_close(struct feed *opaque) {
    struct stream_feed *feed = (struct stream_feed *)opaque;
    stream_feed_disconnect(opaque);
    resolver_destroy(&feed->resolver);
    event_free(feed->step);
    free(feed);
}

static bool check(const struct dialect *dialect, const struct cache_config *config,
                  const char **template, struct error *error) {
    struct endpoint endpoint;
    if (!dialect->parse_url(&endpoint, config->follow, error))
        return false;
    *template = strchr(endpoint.url.path, '{') ? endpoint.template : NULL;
    return !endpoint.secure || trust_load(config->ca_file, error);
}

static struct feed *open_with(const struct dialect *login_dialect,
                              const struct feed_dialect *dialect, struct event_base *base,
                              const struct cache_config *config, struct text prefix,
                              struct feed_listener *listener) {
    struct stream_feed *feed = malloc(sizeof *feed);
    if (!feed)
        return NULL;
    *feed = (struct stream_feed){.base = base,
                                 .config = config,
                                 .login_dialect = login_dialect,
                                 .prefix = prefix,
                                 .step = event_new(base, -1, 0, on_step, feed),
                                 .decoder = {.dialect = dialect, .listener = listener}};
    if (!feed->step) {
        free(feed);
        return NULL;
    }
    struct error error;
    INVARIANT(login_dialect->parse_url(&feed->endpoint, config->follow, &error));
    resolver_init(&feed->resolver, base, feed->endpoint.url.host, feed->step);
    return (struct feed *)feed;
}

static bool larder_check(const struct cache_config *config, const char **template,
                         struct error *error) {
    return check(&memcached_dialect, config, template, error);
}

static struct feed *larder_open(struct event_base *base, const struct cache_config *config,
                                struct text prefix, struct feed_listener *listener) {
    return open_with(&memcached_dialect, &larder_feed_dialect, base, config, prefix, listener);
}

const struct feed_driver larder_feed_driver = {
    .name = "larder",
    .check = larder_check,
    .open = larder_open,
    .connect = stream_feed_connect,
    .ask_for_heartbeat = stream_feed_ask,
    .disconnect = stream_feed_disconnect,
    .close = stream_feed_close,
};

#ifdef HAVE_HIREDIS
static bool redis_check(const struct cache_config *config, const char **template,
                        struct error *error) {
    return check(&redis_dialect, config, template, error);
}

static struct feed *redis_open(struct event_base *base, const struct cache_config *config,
                               struct text prefix, struct feed_listener *listener) {
    return open_with(&redis_dialect, &redis_feed_dialect, base, config, prefix, listener);
}

const struct feed_driver redis_feed_driver = {
    .name = "redis",
    .check = redis_check,
    .open = redis_open,
    .connect = stream_feed_connect,
    .ask_for_heartbeat = stream_feed_ask,
    .disconnect = stream_feed_disconnect,
    .close = stream_feed_close,
};
#endif
