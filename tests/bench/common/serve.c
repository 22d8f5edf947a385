#include "serve.h"

#include "tool.h"

#include <errno.h>
#include <event2/listener.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static serve_handler *handle;

static void close_peer(struct peer *peer) {
    event_free(peer->readable);
    if (peer->timer)
        event_free(peer->timer);
    close(peer->socket);
    free(peer);
}

static void on_readable(int socket, UNUSED short events, void *context) {
    static char input[256 * KIB];
    struct peer *peer = context;
    memcpy(input, peer->pending, peer->pending_size);
    ssize_t count = recv(socket, input + peer->pending_size, sizeof input - peer->pending_size, 0);
    if (count <= 0) {
        close_peer(peer);
        return;
    }
    size_t size = peer->pending_size + (size_t)count;
    size_t used = peer->skip;
    if (used < size)
        used += handle(peer, input + used, size - used);
    peer->skip = used > size ? used - size : 0;
    peer->pending_size = used < size ? size - used : 0;
    if (peer->pending_size > SERVE_PENDING_MAX)
        tool_fail("a request is longer than %d bytes", SERVE_PENDING_MAX);
    if (peer->pending_size)
        memcpy(peer->pending, input + used, peer->pending_size);
}

static void on_accept(UNUSED struct evconnlistener *listener, int socket,
                      UNUSED struct sockaddr *address, UNUSED int length, void *base) {
    struct peer *peer = tool_allocate(1, sizeof *peer);
    tool_send_at_once(socket);
    peer->socket = socket;
    peer->readable = event_new(base, socket, EV_READ | EV_PERSIST, on_readable, peer);
    if (!peer->readable || event_add(peer->readable, NULL) != 0)
        tool_fail("cannot watch a connection");
}

void serve_forever(const char *port, serve_handler *handler) {
    handle = handler;
    struct sockaddr_in address = {
        .sin_family = AF_INET,
        .sin_port = htons((uint16_t)tool_number("PORT", port, 1, UINT16_MAX)),
        .sin_addr.s_addr = htonl(INADDR_LOOPBACK),
    };
    struct event_base *base = event_base_new();
    if (!base)
        tool_fail("cannot make an event loop");
    if (!evconnlistener_new_bind(base, on_accept, base,
                                 LEV_OPT_REUSEABLE | LEV_OPT_LEAVE_SOCKETS_BLOCKING, SOMAXCONN,
                                 (struct sockaddr *)&address, sizeof address))
        tool_fail("cannot listen on port %s: %s", port, strerror(errno));
    event_base_dispatch(base);
    tool_fail("the event loop ended");
}
