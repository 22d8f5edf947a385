#include "upstream/trust.h"

#include <arpa/inet.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#include "base/openssl.h"
#include "upstream/drivers.h"
#include "upstream/url.h"

enum { REMEMBERED_MAX = 16 };

/* Tells one state of a file from the next. All zeroes stand for a file that is not there. */
struct file_version {
    uint64_t device, inode;
    int64_t size, changed_seconds, changed_nanoseconds;
};

struct trust_version {
    struct file_version bundle, folder;
};

struct trust {
    char *ca_file; /* empty for the system's certificates, and NULL in an unused slot */
    struct trust_version version;
    SSL_CTX *context;
};

/* The lock guards the two below, and is never held while a file is read. */
static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct trust remembered[REMEMBERED_MAX];
static size_t next_slot;

static struct file_version version_of_file(const char *path) {
    struct stat status;
    if (stat(path, &status) != 0)
        return (struct file_version){0};
    return (struct file_version){status.st_dev, status.st_ino, status.st_size,
                                 status.st_ctim.tv_sec, status.st_ctim.tv_nsec};
}

static struct trust_version version_of(const char *ca_file) {
    if (ca_file)
        return (struct trust_version){.bundle = version_of_file(ca_file)};
    const char *bundle = getenv(openssl.X509_get_default_cert_file_env());
    const char *folder = getenv(openssl.X509_get_default_cert_dir_env());
    return (struct trust_version){
        version_of_file(bundle ? bundle : openssl.X509_get_default_cert_file()),
        version_of_file(folder ? folder : openssl.X509_get_default_cert_dir())};
}

static void set_behaviour(SSL_CTX *context) {
    openssl.SSL_CTX_set_verify(context, SSL_VERIFY_PEER, NULL);
    if (SSL_CTX_get_min_proto_version(context) < TLS1_2_VERSION)
        SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    /* As with libcurl, a trusted certificate need not be a root. */
    openssl.X509_VERIFY_PARAM_set_flags(openssl.SSL_CTX_get0_param(context),
                                        X509_V_FLAG_PARTIAL_CHAIN);
    SSL_CTX_set_mode(context, SSL_MODE_ENABLE_PARTIAL_WRITE | SSL_MODE_ACCEPT_MOVING_WRITE_BUFFER |
                                  SSL_MODE_RELEASE_BUFFERS);
    /* Replies state their lengths, so one that is cut short is noticed without TLS's help. */
    openssl.SSL_CTX_set_options(context, SSL_OP_NO_RENEGOTIATION | SSL_OP_IGNORE_UNEXPECTED_EOF);
}

/* OpenSSL decodes a certificate's extensions at its first use. Doing that before the workers share
 * the certificates leaves them nothing to write. */
static void decode_extensions(SSL_CTX *context) {
    STACK_OF(X509_OBJECT) *objects =
        openssl.X509_STORE_get0_objects(openssl.SSL_CTX_get_cert_store(context));
    for (int i = 0; i < sk_X509_OBJECT_num(objects); i++) {
        X509 *certificate = openssl.X509_OBJECT_get0_X509(sk_X509_OBJECT_value(objects, i));
        if (certificate)
            openssl.X509_check_purpose(certificate, -1, 0);
    }
    openssl.ERR_clear_error();
}

static SSL_CTX *read_certificates(const char *ca_file, struct error *error) {
    openssl.ERR_clear_error();
    SSL_CTX *context = openssl.SSL_CTX_new(openssl.TLS_client_method());
    if (context && (ca_file ? openssl.SSL_CTX_load_verify_file(context, ca_file)
                            : openssl.SSL_CTX_set_default_verify_paths(context))) {
        set_behaviour(context);
        decode_extensions(context);
        return context;
    }
    if (ca_file)
        error_set(error, "ca_file: cannot read %s: %s", ca_file, openssl_take_reason());
    else
        error_set(error, "cannot read the system's certificates: %s", openssl_take_reason());
    openssl.SSL_CTX_free(context);
    return NULL;
}

/* With the lock. */
static struct trust *find(const char *ca_file) {
    for (size_t i = 0; i < REMEMBERED_MAX; i++)
        if (remembered[i].ca_file && strcmp(remembered[i].ca_file, ca_file ? ca_file : "") == 0)
            return &remembered[i];
    return NULL;
}

/* Connections that use the context which this displaces keep their own references to it. */
static void remember(const char *ca_file, const struct trust_version *version, SSL_CTX *context) {
    struct trust fresh = {strdup(ca_file ? ca_file : ""), *version, context};
    if (!fresh.ca_file)
        return;
    openssl.SSL_CTX_up_ref(context);
    pthread_mutex_lock(&lock);
    struct trust *slot = find(ca_file);
    if (!slot)
        slot = &remembered[next_slot++ % REMEMBERED_MAX];
    struct trust displaced = *slot;
    *slot = fresh;
    pthread_mutex_unlock(&lock);
    free(displaced.ca_file);
    openssl.SSL_CTX_free(displaced.context);
}

/* This and the next return a reference for the caller to free, or NULL. */
static SSL_CTX *recall(const char *ca_file) {
    struct trust_version version = version_of(ca_file);
    SSL_CTX *context = NULL;
    pthread_mutex_lock(&lock);
    const struct trust *known = find(ca_file);
    if (known && memcmp(&known->version, &version, sizeof version) == 0) {
        context = known->context;
        openssl.SSL_CTX_up_ref(context);
    }
    pthread_mutex_unlock(&lock);
    return context;
}

/* The version is taken first, so a file that changes while it is read will be read again. */
static SSL_CTX *read_and_remember(const char *ca_file, struct error *error) {
    struct trust_version version = version_of(ca_file);
    SSL_CTX *context = read_certificates(ca_file, error);
    if (context)
        remember(ca_file, &version, context);
    return context;
}

bool trust_load(const char *ca_file, struct error *error) {
    if (!openssl_load(error))
        return false;
    SSL_CTX *context = read_and_remember(ca_file, error);
    bool loaded = context != NULL;
    openssl.SSL_CTX_free(context);
    return loaded;
}

/* A name is also sent to the server (SNI), which RFC 6066 forbids for an IP address. */
static bool expect_host(SSL *tls, const char *host) {
    struct in6_addr address;
    if (inet_pton(AF_INET, host, &address) == 1 || inet_pton(AF_INET6, host, &address) == 1)
        return openssl.X509_VERIFY_PARAM_set1_ip_asc(openssl.SSL_get0_param(tls), host);
    char name[URL_HOST_MAX + 1];
    size_t length = strlen(host);
    if (length && host[length - 1] == '.')
        length--;
    snprintf(name, sizeof name, "%.*s", (int)length, host);
    /* OpenSSL checks nothing against an empty name, and takes ".example" as any name under it. */
    if (!name[0] || name[0] == '.')
        return false;
    openssl.SSL_set_hostflags(tls, X509_CHECK_FLAG_NO_PARTIAL_WILDCARDS);
    return openssl.SSL_set1_host(tls, name) && SSL_set_tlsext_host_name(tls, name);
}

SSL *trust_begin(const char *ca_file, const char *host, struct error *error) {
    if (!openssl_load(error))
        return NULL;
    SSL_CTX *context = recall(ca_file);
    if (!context)
        context = read_and_remember(ca_file, error);
    if (!context)
        return NULL;
    SSL *tls = openssl.SSL_new(context);
    openssl.SSL_CTX_free(context);
    if (tls && expect_host(tls, host)) {
        openssl.SSL_set_connect_state(tls);
        return tls;
    }
    error_set(error, "%s", tls ? "no certificate can name this host" : CAUSE_NO_MEMORY);
    openssl.SSL_free(tls);
    openssl.ERR_clear_error();
    return NULL;
}
