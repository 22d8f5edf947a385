#include "upstream/channel.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <unistd.h>

#include "base/openssl.h"
#include "memory/reserve.h"
#include "upstream/drivers.h"
#include "upstream/trust.h"

/* A read has room for a whole TLS record, so no decrypted bytes stay behind inside OpenSSL. */
enum { RECORD_MAX = 16384, READ_SIZE = 2 * RECORD_MAX, WRITE_PIECES = 64 };

/* With TLS: a buffer of one record each way, the session and the peer's certificates. */
#define PLAIN_FOOTPRINT (4 * KIB)
#define TLS_FOOTPRINT (64 * KIB)

#define CAUSE_CLOSED "the upstream closed the connection"

/* Routers and load balancers forget a silent connection after some minutes, often without a word to
 * either end. Keep-alive packets prevent that, and find a peer that has vanished within a minute.
 */
static const struct {
    int level, name, value;
} socket_options[] = {
    {IPPROTO_TCP, TCP_NODELAY, 1},   {SOL_SOCKET, SO_KEEPALIVE, 1},
    {IPPROTO_TCP, TCP_KEEPIDLE, 30}, {IPPROTO_TCP, TCP_KEEPINTVL, 10},
    {IPPROTO_TCP, TCP_KEEPCNT, 3},
};

static size_t footprint(const struct channel *channel) {
    return channel->target.secure ? TLS_FOOTPRINT : PLAIN_FOOTPRINT;
}

static void fail(struct channel *channel, const char *reason) {
    static const char *const openings[] = {[CHANNEL_CONNECTING] = "cannot connect to",
                                           [CHANNEL_SHAKING_HANDS] = "cannot connect by TLS to",
                                           [CHANNEL_OPEN] = "lost the connection to"};
    INVARIANT(channel->state != CHANNEL_FAILED);
    struct error error;
    error_set(&error, "%s %s port %u: %s", openings[channel->state], channel->target.host,
              channel->target.port, reason);
    enum channel_state reached = channel->state;
    channel->state = CHANNEL_FAILED;
    if (channel->readable)
        event_del(channel->readable);
    if (channel->writable)
        event_del(channel->writable);
    channel->handlers->on_failure(channel, reached, error.text);
}

static void fail_with_errno(struct channel *channel, int number) {
    char reason[128];
    fail(channel, strerror_r(number, reason, sizeof reason));
}

static void wait_until_writable(struct channel *channel) {
    if (event_add(channel->writable, NULL) != 0)
        fail(channel, CAUSE_NO_MEMORY);
}

/* Waits or fails, after an OpenSSL call that returned `result` and made no progress. */
static void handle_tls_stop(struct channel *channel, int result) {
    int number = errno;
    int problem = openssl.SSL_get_error(channel->tls, result);
    long verdict = openssl.SSL_get_verify_result(channel->tls);
    if (problem == SSL_ERROR_WANT_READ)
        return;
    if (problem == SSL_ERROR_WANT_WRITE) {
        wait_until_writable(channel);
    } else if (verdict != X509_V_OK) {
        struct error error;
        error_set(&error, "%s: %s", openssl_take_reason(),
                  openssl.X509_verify_cert_error_string(verdict));
        fail(channel, error.text);
    } else if (problem == SSL_ERROR_SSL) {
        fail(channel, openssl_take_reason());
    } else if (problem == SSL_ERROR_SYSCALL && number) {
        fail_with_errno(channel, number);
    } else {
        fail(channel, CAUSE_CLOSED);
    }
}

/* OpenSSL's verdict on a call is right only if no earlier error is still on record. */
static void forget_errors(void) {
    openssl.ERR_clear_error();
    errno = 0;
}

/* After a refusal OpenSSL wants the same bytes again, and gets them, since the output grows only at
 * its end. */
static void send_records(struct channel *channel) {
    while (evbuffer_get_length(channel->output)) {
        char record[RECORD_MAX];
        ev_ssize_t length = evbuffer_copyout(channel->output, record, sizeof record);
        forget_errors();
        int sent = openssl.SSL_write(channel->tls, record, (int)length);
        if (sent <= 0) {
            handle_tls_stop(channel, sent);
            return;
        }
        evbuffer_drain(channel->output, (size_t)sent);
    }
}

static void send_plain(struct channel *channel) {
    struct iovec pieces[WRITE_PIECES];
    int count = evbuffer_peek(channel->output, -1, NULL, pieces, WRITE_PIECES);
    struct msghdr message = {.msg_iov = pieces, .msg_iovlen = min_u64((size_t)count, WRITE_PIECES)};
    ssize_t sent = sendmsg(channel->socket, &message, MSG_NOSIGNAL);
    if (sent < 0 && errno != EAGAIN && errno != EINTR) {
        fail_with_errno(channel, errno);
        return;
    }
    evbuffer_drain(channel->output, (size_t)max_i64(sent, 0));
    if (evbuffer_get_length(channel->output))
        wait_until_writable(channel);
}

void channel_flush(struct channel *channel) {
    if (channel->state != CHANNEL_OPEN || !evbuffer_get_length(channel->output))
        return;
    if (channel->tls)
        send_records(channel);
    else
        send_plain(channel);
}

static void receive(struct channel *channel) {
    char bytes[READ_SIZE];
    ssize_t count = 0;
    if (channel->tls) {
        forget_errors();
        count = openssl.SSL_read(channel->tls, bytes, sizeof bytes);
    } else {
        count = recv(channel->socket, bytes, sizeof bytes, 0);
    }
    if (count > 0)
        channel->handlers->on_input(channel, (struct text){bytes, (size_t)count});
    else if (channel->tls)
        handle_tls_stop(channel, (int)count);
    else if (count == 0)
        fail(channel, CAUSE_CLOSED);
    else if (errno != EAGAIN && errno != EINTR)
        fail_with_errno(channel, errno);
}

static void become_open(struct channel *channel) {
    channel->state = CHANNEL_OPEN;
    channel->handlers->on_open(channel);
}

static void shake_hands(struct channel *channel) {
    channel->state = CHANNEL_SHAKING_HANDS;
    forget_errors();
    int result = openssl.SSL_do_handshake(channel->tls);
    if (result == 1)
        become_open(channel);
    else
        handle_tls_stop(channel, result);
}

static void finish_connecting(struct channel *channel) {
    int number = 0;
    socklen_t size = sizeof number;
    if (getsockopt(channel->socket, SOL_SOCKET, SO_ERROR, &number, &size) != 0 || number)
        fail_with_errno(channel, number ? number : errno);
    else if (event_add(channel->readable, NULL) != 0)
        fail(channel, CAUSE_NO_MEMORY);
    else if (channel->tls)
        shake_hands(channel);
    else
        become_open(channel);
}

static void on_event(evutil_socket_t socket UNUSED, short events, void *context) {
    struct channel *channel = context;
    if (channel->state == CHANNEL_CONNECTING)
        finish_connecting(channel);
    else if (channel->state == CHANNEL_SHAKING_HANDS)
        shake_hands(channel);
    else if (events & EV_READ)
        receive(channel);
    else
        channel_flush(channel);
}

static bool set_socket_options(int socket) {
    for (size_t i = 0; i < COUNT_OF(socket_options); i++)
        if (setsockopt(socket, socket_options[i].level, socket_options[i].name,
                       &socket_options[i].value, sizeof socket_options[i].value) != 0)
            return false;
    return true;
}

/* Returns 0 or an errno. With numbers alone, getaddrinfo does not use the network. */
static int start_connecting(struct channel *channel) {
    struct addrinfo hints = {.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV,
                             .ai_socktype = SOCK_STREAM};
    struct addrinfo *found = NULL;
    char port[8];
    *text_put_u64(port, channel->target.port) = '\0';
    if (getaddrinfo(channel->target.address, port, &hints, &found) != 0)
        return EADDRNOTAVAIL;
    channel->socket = socket(found->ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    bool started =
        channel->socket >= 0 && set_socket_options(channel->socket) &&
        (connect(channel->socket, found->ai_addr, found->ai_addrlen) == 0 || errno == EINPROGRESS);
    int number = started ? 0 : errno;
    freeaddrinfo(found);
    return number;
}

void channel_open(struct channel *channel, struct event_base *base,
                  const struct channel_target *target, const struct channel_handlers *handlers) {
    *channel = (struct channel){.target = *target, .handlers = handlers, .socket = -1};
    reserve_charge(footprint(channel));
    if (target->secure) {
        struct error error;
        channel->tls = trust_begin(target->ca_file, target->host, &error);
        if (!channel->tls) {
            fail(channel, error.text);
            return;
        }
    }
    int number = start_connecting(channel);
    if (number) {
        fail_with_errno(channel, number);
        return;
    }
    channel->output = evbuffer_new();
    channel->readable = event_new(base, channel->socket, EV_READ | EV_PERSIST, on_event, channel);
    channel->writable = event_new(base, channel->socket, EV_WRITE, on_event, channel);
    if (channel->output && channel->readable && channel->writable &&
        (!channel->tls || openssl.SSL_set_fd(channel->tls, channel->socket)))
        wait_until_writable(channel);
    else
        fail(channel, CAUSE_NO_MEMORY);
}

bool channel_has_news(const struct channel *channel) {
    struct pollfd question = {.fd = channel->socket, .events = POLLIN};
    return poll(&question, 1, 0) > 0;
}

void channel_close(struct channel *channel, bool discard_unsent) {
    if (channel->readable)
        event_free(channel->readable);
    if (channel->writable)
        event_free(channel->writable);
    if (channel->output)
        evbuffer_free(channel->output);
    if (channel->tls) {
        if (channel->state == CHANNEL_OPEN && !discard_unsent)
            openssl.SSL_shutdown(channel->tls);
        openssl.SSL_free(channel->tls);
        openssl.ERR_clear_error();
    }
    if (channel->socket >= 0) {
        struct linger linger = {.l_onoff = discard_unsent};
        setsockopt(channel->socket, SOL_SOCKET, SO_LINGER, &linger, sizeof linger);
        close(channel->socket);
    }
    reserve_release(footprint(channel));
}
