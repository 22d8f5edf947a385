/* The certificates that an upstream's own certificate is verified against.
 *
 * Reading the system's bundle takes long enough to stall a worker, so all threads share what has
 * been read, and it is read again only when the file has changed. Any thread may call.
 *
 * `ca_file` names a file of certificates. NULL stands for the system's bundle and folder, which the
 * variables SSL_CERT_FILE and SSL_CERT_DIR can move. */
#pragma once
#include <openssl/types.h>

#include "base/error.h"

/* Reads the certificates, changed or not, so that a mistake shows before any connection. */
bool trust_load(const char *ca_file, struct error *error);
/* A client's side of one TLS connection, whose handshake fails unless the peer's certificate is
 * trusted and names `host`, a name or an IP address. NULL with the cause on failure. */
SSL *trust_begin(const char *ca_file, const char *host, struct error *error);
