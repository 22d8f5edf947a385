#include "server/tls.h"

#include <errno.h>
#include <string.h>

#include "base/openssl.h"

enum { RECORD_MAX = 16384, KEY_FORMAT_DER = 2 };

static const int verify_modes[] = {
    SSL_VERIFY_NONE,
    SSL_VERIFY_PEER,
    SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT,
    SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT | SSL_VERIFY_CLIENT_ONCE,
};

static bool fail(struct error *error, const char *setting, const char *value) {
    error_set(error, "%s %s: %s", setting, value, openssl_take_reason());
    return false;
}

/* A daemon has nobody to ask for a passphrase. */
// NOLINTNEXTLINE(readability-non-const-parameter): OpenSSL's type
static int no_passphrase(UNUSED char *buffer, UNUSED int size, UNUSED int writing,
                         UNUSED void *context) {
    return -1;
}

static bool load_files(SSL_CTX *context, const struct tls_config *config, struct error *error) {
    const char *key = config->key ? config->key : config->chain_cert;
    int format = config->key_format == KEY_FORMAT_DER ? SSL_FILETYPE_ASN1 : SSL_FILETYPE_PEM;
    openssl.SSL_CTX_set_default_passwd_cb(context, no_passphrase);
    if (openssl.SSL_CTX_use_certificate_chain_file(context, config->chain_cert) != 1)
        return fail(error, "ssl_chain_cert", config->chain_cert);
    if (openssl.SSL_CTX_use_PrivateKey_file(context, key, format) != 1 ||
        openssl.SSL_CTX_check_private_key(context) != 1)
        return fail(error, "ssl_key", key);
    if (config->ciphers && openssl.SSL_CTX_set_cipher_list(context, config->ciphers) != 1)
        return fail(error, "ssl_ciphers", config->ciphers);
    if (!config->ca_cert)
        return true;
    if (openssl.SSL_CTX_load_verify_locations(context, config->ca_cert, NULL) != 1)
        return fail(error, "ssl_ca_cert", config->ca_cert);
    openssl.SSL_CTX_set_client_CA_list(context, openssl.SSL_load_client_CA_file(config->ca_cert));
    return true;
}

static void set_behaviour(SSL_CTX *context, const struct tls_config *config) {
    SSL_CTX_set_min_proto_version(context, TLS1_VERSION + (int)config->min_version);
    openssl.SSL_CTX_set_verify(context, verify_modes[config->verify_mode], NULL);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                                  SSL_MODE_RELEASE_BUFFERS);
    openssl.SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF |
                                             (config->kernel_tls ? SSL_OP_ENABLE_KTLS : 0));
    /* One system call then reads a whole record, where it would take two. */
    SSL_CTX_set_read_ahead(context, !config->kernel_tls);
    if (config->session_cache)
        return;
    SSL_CTX_set_session_cache_mode(context, SSL_SESS_CACHE_OFF);
    openssl.SSL_CTX_set_options(context, SSL_OP_NO_TICKET);
    openssl.SSL_CTX_set_num_tickets(context, 0);
}

SSL_CTX *tls_load(const struct tls_config *config, struct error *error) {
    if (!openssl_load(error))
        return NULL;
    openssl.ERR_clear_error();
    SSL_CTX *context = openssl.SSL_CTX_new(openssl.TLS_server_method());
    if (context ? load_files(context, config, error) : fail(error, "cannot set up", "TLS")) {
        set_behaviour(context, config);
        return context;
    }
    openssl.SSL_CTX_free(context);
    return NULL;
}

void tls_discard(SSL_CTX *context) {
    if (context)
        openssl.SSL_CTX_free(context);
}

void tls_install(struct tls *tls, SSL_CTX *context) {
    pthread_mutex_lock(&tls->lock);
    SSL_CTX *old = tls->context;
    tls->context = context;
    pthread_mutex_unlock(&tls->lock);
    tls_discard(old);
}

SSL *tls_begin(struct tls *tls, int descriptor, enum tls_mode mode) {
    pthread_mutex_lock(&tls->lock);
    SSL *ssl = openssl.SSL_new(tls->context);
    pthread_mutex_unlock(&tls->lock);
    /* A resumed session does not check the client's certificate again, so it may be resumed only on
     * a listener with the same mode. */
    unsigned char scope = (unsigned char)mode;
    if (!ssl || openssl.SSL_set_fd(ssl, descriptor) != 1 ||
        openssl.SSL_set_session_id_context(ssl, &scope, sizeof scope) != 1) {
        openssl.SSL_free(ssl);
        return NULL;
    }
    if (mode != TLS_AS_CONFIGURED)
        openssl.SSL_set_verify(ssl, verify_modes[mode == TLS_MUTUAL ? 2 : 0], NULL);
    openssl.SSL_set_accept_state(ssl);
    return ssl;
}

void tls_end(SSL *ssl) {
    if (openssl.SSL_is_init_finished(ssl))
        openssl.SSL_shutdown(ssl);
    openssl.SSL_free(ssl);
    openssl.ERR_clear_error();
}

/* Sends one record. After a refusal OpenSSL wants the same bytes again, and gets them, since
 * output only grows at its end. */
static int send_record(SSL *ssl, const struct transfer *transfer, size_t skipped) {
    char record[RECORD_MAX];
    size_t length = 0;
    for (size_t i = 0; i < transfer->message.msg_iovlen && length < RECORD_MAX; i++) {
        const struct iovec *vector = &transfer->vectors[i];
        size_t offset = min_u64(skipped, vector->iov_len);
        size_t piece = min_u64(vector->iov_len - offset, RECORD_MAX - length);
        memcpy(record + length, (const char *)vector->iov_base + offset, piece);
        skipped -= offset;
        length += piece;
    }
    return openssl.SSL_write(ssl, record, (int)length);
}

static int receive_record(SSL *ssl, const struct transfer *transfer, size_t skipped) {
    const struct iovec *vector = transfer->vectors;
    for (; skipped >= vector->iov_len; vector++)
        skipped -= vector->iov_len;
    return openssl.SSL_read(ssl, (char *)vector->iov_base + skipped,
                            (int)min_u64(vector->iov_len - skipped, RECORD_MAX));
}

struct tls_progress tls_transfer(SSL *ssl, struct transfer *transfer, enum direction direction) {
    size_t wanted = transfer_size(transfer);
    size_t done = 0;
    int problem = SSL_ERROR_NONE;
    while (done < wanted && problem == SSL_ERROR_NONE) {
        openssl.ERR_clear_error();
        int count = direction == DIRECTION_IN ? receive_record(ssl, transfer, done)
                                              : send_record(ssl, transfer, done);
        if (count > 0)
            done += (size_t)count;
        else
            problem = openssl.SSL_get_error(ssl, count);
        /* A short record is usually the last, so stop here and save a read. If more has arrived,
         * the socket stays readable and the next pass gets it. */
        if (direction == DIRECTION_IN && count < RECORD_MAX && done &&
            !openssl.SSL_has_pending(ssl))
            break;
    }
    bool retries = problem == SSL_ERROR_WANT_READ || problem == SSL_ERROR_WANT_WRITE;
    if (done)
        transfer->result = (ssize_t)done;
    else if (problem == SSL_ERROR_ZERO_RETURN && direction == DIRECTION_IN)
        transfer->result = 0;
    else
        transfer->result = retries ? -EAGAIN : -EPROTO;
    /* An end or an error that came behind some bytes is reported by the next read. */
    bool has_input = problem == SSL_ERROR_NONE ? openssl.SSL_has_pending(ssl) : done && !retries;
    return (struct tls_progress){problem == SSL_ERROR_WANT_WRITE, has_input};
}
