/* PostgreSQL's feed: LISTEN on one channel. The heartbeat is a query, because a server sends the
 * notices that are waiting before it says that it is ready for the next one.
 *
 * libpq may close its socket in any call, so the event is never pending while libpq runs. */
#include "upstream/feed.h"

#ifdef HAVE_LIBPQ
#include <stdlib.h>

#include "base/openssl.h"
#include "upstream/drivers.h"
#include "upstream/postgresql_connect.h"
#include "upstream/postgresql_url.h"

enum { CHANNEL_MAX = 63, CONNECT_MILLISECONDS = 2000 };

/* It gives no row if a pooler has moved the connection to a session that does not listen. */
#define HEARTBEAT_QUERY "SELECT pg_catalog.pg_listening_channels()"

struct postgresql_feed {
    struct event_base *base;
    const struct cache_config *config;
    struct feed_listener *listener;
    struct postgresql_connector *connector;
    struct postgresql_attempt *attempt;
    PGconn *server;
    struct postgresql_place place;
    struct event *event;
    enum { QUERY_NONE, QUERY_LISTEN, QUERY_HEARTBEAT } under_way;
};

static bool fail(struct postgresql_feed *feed, const char *cause) {
    feed->listener->on_failure(feed->listener, cause);
    return false;
}

static bool fail_with_libpq(struct postgresql_feed *feed) {
    struct error error;
    libpq_last_error(feed->server, &error);
    return fail(feed, error.text);
}

static void take_notices(struct postgresql_feed *feed) {
    for (PGnotify *message; (message = libpq.notifies(feed->server)); libpq.freemem(message)) {
        struct notice notice;
        if (strcmp(message->relname, feed->config->follow_channel) != 0)
            continue;
        if (notice_read_payload(&notice, text_of(message->extra)))
            feed->listener->on_notice(feed->listener, &notice);
        else
            feed->listener->on_bad_notice(feed->listener, text_of(message->extra));
    }
}

static bool check_result(struct postgresql_feed *feed, const PGresult *result) {
    ExecStatusType status = libpq.resultStatus(result);
    if (status != PGRES_COMMAND_OK && status != PGRES_TUPLES_OK)
        return fail_with_libpq(feed);
    if (feed->under_way == QUERY_HEARTBEAT && libpq.ntuples(result) == 0)
        return fail(feed, "the session has stopped listening, as it does behind a pooler");
    return true;
}

static bool take_results(struct postgresql_feed *feed) {
    while (feed->under_way != QUERY_NONE && !libpq.isBusy(feed->server)) {
        PGresult *result = libpq.getResult(feed->server);
        if (result) {
            bool good = check_result(feed, result);
            libpq.clear(result);
            if (!good)
                return false;
            continue;
        }
        take_notices(feed);
        if (feed->under_way == QUERY_LISTEN)
            feed->listener->on_subscribed(feed->listener, false, 0);
        else
            feed->listener->on_heartbeat(feed->listener);
        feed->under_way = QUERY_NONE;
    }
    take_notices(feed);
    return true;
}

/* Decrypted bytes that wait inside OpenSSL do not make the socket readable. */
static bool has_hidden_input(const struct postgresql_feed *feed) {
    const SSL *tls = libpq.sslStruct(feed->server, "OpenSSL");
    return tls && openssl.SSL_pending(tls) > 0;
}

static void on_event(UNUSED evutil_socket_t socket, UNUSED short events, void *context) {
    struct postgresql_feed *feed = context;
    int unsent = 0;
    do {
        unsent = libpq.flush(feed->server);
        if (unsent < 0 || !libpq.consumeInput(feed->server)) {
            fail_with_libpq(feed);
            return;
        }
        if (!take_results(feed))
            return;
    } while (has_hidden_input(feed));
    short wanted = unsent ? EV_READ | EV_WRITE : EV_READ;
    if (libpq.status(feed->server) != CONNECTION_OK)
        fail_with_libpq(feed);
    else if (event_assign(feed->event, feed->base, libpq.socket(feed->server), wanted, on_event,
                          feed) != 0 ||
             event_add(feed->event, NULL) != 0)
        fail(feed, CAUSE_NO_MEMORY);
}

static void send_query(struct postgresql_feed *feed, const char *query) {
    event_del(feed->event);
    if (libpq.sendQuery(feed->server, query))
        on_event(-1, 0, feed);
    else
        fail_with_libpq(feed);
}

/* The channel's name is quoted, so it may hold any character, and its letter case counts. */
static void start_listening(struct postgresql_feed *feed) {
    char query[sizeof "LISTEN \"\"" + 2 * (size_t)CHANNEL_MAX];
    char *end = stpcpy(query, "LISTEN \"");
    for (const char *at = feed->config->follow_channel; *at; at++) {
        if (*at == '"')
            *end++ = '"';
        *end++ = *at;
    }
    stpcpy(end, "\"");
    feed->under_way = QUERY_LISTEN;
    send_query(feed, query);
}

static void on_connected(void *context, PGconn *server, const struct postgresql_place *place,
                         const char *cause) {
    struct postgresql_feed *feed = context;
    feed->attempt = NULL;
    feed->server = server;
    if (!server) {
        fail(feed, cause);
        return;
    }
    feed->place = *place;
    start_listening(feed);
}

static void postgresql_feed_connect(struct feed *opaque) {
    struct postgresql_feed *feed = (struct postgresql_feed *)opaque;
    feed->attempt = postgresql_connect(feed->connector, on_connected, feed);
    if (!feed->attempt)
        fail(feed, CAUSE_NO_MEMORY);
}

static void postgresql_feed_ask(struct feed *opaque) {
    struct postgresql_feed *feed = (struct postgresql_feed *)opaque;
    if (postgresql_connector_has_moved(feed->connector, &feed->place)) {
        event_del(feed->event);
        fail(feed, FEED_CAUSE_MOVED);
        return;
    }
    feed->under_way = QUERY_HEARTBEAT;
    send_query(feed, HEARTBEAT_QUERY);
}

static void postgresql_feed_disconnect(struct feed *opaque) {
    struct postgresql_feed *feed = (struct postgresql_feed *)opaque;
    event_del(feed->event);
    if (feed->attempt)
        postgresql_connect_cancel(feed->attempt);
    libpq.finish(feed->server);
    feed->attempt = NULL;
    feed->server = NULL;
}

static void postgresql_feed_close(struct feed *opaque) {
    struct postgresql_feed *feed = (struct postgresql_feed *)opaque;
    if (feed->event) {
        postgresql_feed_disconnect(opaque);
        event_free(feed->event);
    }
    if (feed->connector)
        postgresql_connector_destroy(feed->connector);
    free(feed);
}

static struct feed *postgresql_feed_open(struct event_base *base, const struct cache_config *config,
                                         UNUSED struct text prefix,
                                         struct feed_listener *listener) {
    struct postgresql_feed *feed = malloc(sizeof *feed);
    if (!feed)
        return NULL;
    /* A standby carries no notices. */
    struct postgresql_connect_settings settings = {
        .url = config->follow, .timeout = CONNECT_MILLISECONDS, .prefers_writable = true};
    *feed = (struct postgresql_feed){.base = base,
                                     .config = config,
                                     .listener = listener,
                                     .connector = postgresql_connector_create(base, settings),
                                     .event = event_new(base, -1, 0, on_event, feed)};
    if (feed->connector && feed->event)
        return (struct feed *)feed;
    postgresql_feed_close((struct feed *)feed);
    return NULL;
}

static bool postgresql_feed_check(const struct cache_config *config, const char **template,
                                  struct error *error) {
    *template = NULL;
    size_t length = strlen(config->follow_channel);
    if (length == 0 || length > CHANNEL_MAX)
        return error_set(error, "follow_channel must have 1 to %d bytes", CHANNEL_MAX);
    return postgresql_url_check(config->follow, error);
}

const struct feed_driver postgresql_feed_driver = {
    .name = "postgresql",
    .check = postgresql_feed_check,
    .open = postgresql_feed_open,
    .connect = postgresql_feed_connect,
    .ask_for_heartbeat = postgresql_feed_ask,
    .disconnect = postgresql_feed_disconnect,
    .close = postgresql_feed_close,
};
#endif
