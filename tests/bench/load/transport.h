/* One connection to the server, plain or over TLS. Any failure ends the program. */
#pragma once
#include "options.h"

#include <openssl/types.h>

struct transport {
    int socket;
    SSL *tls; /* NULL for a plain connection */
};

/* Waits until it is connected, and for the TLS handshake. Any certificate is accepted. */
struct transport transport_open(const struct options *options);
void transport_close(struct transport *transport);

/* Neither waits. Each returns the number of bytes that it moved, which may be 0. */
size_t transport_send(struct transport *transport, const char *data, size_t size);
size_t transport_receive(struct transport *transport, char *room, size_t size);
/* Whether TLS holds bytes that it has read from the socket, which polling would not report. */
bool transport_has_input(const struct transport *transport);
