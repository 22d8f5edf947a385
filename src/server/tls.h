/* TLS for clients. Certificates can be replaced while connections keep those they began with. */
#pragma once
#include <openssl/types.h>
#include <pthread.h>

#include "config/config.h"
#include "server/transfer.h"

enum tls_mode {
    TLS_OFF,
    TLS_AS_CONFIGURED,
    TLS_BASIC,  /* asks for no client certificate */
    TLS_MUTUAL, /* requires one */
};

struct tls {
    pthread_mutex_t lock;
    SSL_CTX *context;
};

/* Reads the certificates. NULL with the cause on failure. */
SSL_CTX *tls_load(const struct tls_config *config, struct error *error);
/* For one that is not installed after all. Accepts NULL. */
void tls_discard(SSL_CTX *context);
/* Takes over `context`, which may be NULL. Any thread, like tls_begin. */
void tls_install(struct tls *tls, SSL_CTX *context);
SSL *tls_begin(struct tls *tls, int descriptor, enum tls_mode mode);
void tls_end(SSL *ssl);

struct tls_progress {
    bool must_write; /* it cannot go on until the socket is writable */
    bool has_input;  /* there is more to read, even if the socket is not readable */
};
/* As transfer_all for one socket. */
struct tls_progress tls_transfer(SSL *ssl, struct transfer *transfer, enum direction direction);
