#include "transport.h"

#include "../common/tool.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <signal.h>
#include <string.h>
#include <unistd.h>

static _Noreturn void fail_in_tls(const char *what) {
    const char *reason = ERR_reason_error_string(ERR_get_error());
    tool_fail("%s: %s", what, reason ? reason : "the server closed the connection, or is silent");
}

static SSL_CTX *tls_context(void) {
    static SSL_CTX *context;
    if (context)
        return context;
    context = SSL_CTX_new(TLS_client_method());
    if (!context)
        fail_in_tls("cannot set up TLS");
    SSL_CTX_set_read_ahead(context, 1);
    /* OpenSSL writes without MSG_NOSIGNAL. */
    signal(SIGPIPE, SIG_IGN);
    return context;
}

static SSL *shake_hands(int descriptor, uint32_t patience) {
    struct timeval limit = {.tv_sec = patience};
    if (setsockopt(descriptor, SOL_SOCKET, SO_RCVTIMEO, &limit, sizeof limit) != 0)
        tool_fail("cannot limit the wait for a handshake: %s", strerror(errno));
    SSL *tls = SSL_new(tls_context());
    if (!tls || SSL_set_fd(tls, descriptor) != 1 || SSL_connect(tls) != 1)
        fail_in_tls("the TLS handshake failed");
    return tls;
}

struct transport transport_open(const struct options *options) {
    struct sockaddr_in address = {.sin_family = AF_INET,
                                  .sin_port = htons((uint16_t)options->port),
                                  .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int descriptor = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (descriptor < 0 || connect(descriptor, (struct sockaddr *)&address, sizeof address) != 0)
        tool_fail("cannot open a connection to port %u: %s", options->port, strerror(errno));
    tool_send_at_once(descriptor);
    SSL *tls = options->tls ? shake_hands(descriptor, options->patience) : NULL;
    if (fcntl(descriptor, F_SETFL, O_NONBLOCK) != 0)
        tool_fail("cannot make a connection non-blocking: %s", strerror(errno));
    return (struct transport){descriptor, tls};
}

void transport_close(struct transport *transport) {
    SSL_free(transport->tls);
    close(transport->socket);
}

/* After a write that had to wait, OpenSSL must be offered the same bytes again, so this reports
 * nothing as sent until all of it is. */
static size_t send_by_tls(SSL *tls, const char *data, size_t size) {
    size_t sent = 0;
    if (SSL_write_ex(tls, data, size, &sent))
        return sent;
    if (SSL_get_error(tls, 0) != SSL_ERROR_WANT_WRITE)
        fail_in_tls("cannot send");
    return 0;
}

size_t transport_send(struct transport *transport, const char *data, size_t size) {
    if (transport->tls)
        return send_by_tls(transport->tls, data, size);
    ssize_t count = send(transport->socket, data, size, MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN)
        tool_fail("cannot send: %s", strerror(errno));
    return count < 0 ? 0 : (size_t)count;
}

static size_t receive_by_tls(SSL *tls, char *room, size_t size) {
    size_t received = 0;
    if (SSL_read_ex(tls, room, size, &received))
        return received;
    if (SSL_get_error(tls, 0) != SSL_ERROR_WANT_READ)
        fail_in_tls("cannot receive");
    return 0;
}

size_t transport_receive(struct transport *transport, char *room, size_t size) {
    if (transport->tls)
        return receive_by_tls(transport->tls, room, size);
    ssize_t count = recv(transport->socket, room, size, 0);
    if (count < 0 && errno == EAGAIN)
        return 0;
    if (count <= 0)
        tool_fail("the server closed a connection%s%s", count ? ": " : "",
                  count ? strerror(errno) : "");
    return (size_t)count;
}

bool transport_has_input(const struct transport *transport) {
    return transport->tls && SSL_has_pending(transport->tls);
}
