/* OpenSSL is loaded on first use, and these pointers are valid once openssl_load has succeeded. A
 * daemon without TLS, logins, PostgreSQL or a status page never loads it, which saves 2 MiB. */
#pragma once
#include <openssl/err.h>
#include <openssl/sha.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>

#include "base/error.h"

#define OPENSSL_FUNCTIONS(X)                                                                       \
    X(CRYPTO_set_mem_functions)                                                                    \
    X(CRYPTO_memcmp)                                                                               \
    X(ERR_clear_error)                                                                             \
    X(ERR_peek_error)                                                                              \
    X(ERR_reason_error_string)                                                                     \
    X(OPENSSL_cleanse)                                                                             \
    X(OPENSSL_sk_num)                                                                              \
    X(OPENSSL_sk_value)                                                                            \
    X(SHA256)                                                                                      \
    X(SSL_CTX_check_private_key)                                                                   \
    X(SSL_CTX_ctrl)                                                                                \
    X(SSL_CTX_free)                                                                                \
    X(SSL_CTX_get0_param)                                                                          \
    X(SSL_CTX_get_cert_store)                                                                      \
    X(SSL_CTX_load_verify_file)                                                                    \
    X(SSL_CTX_load_verify_locations)                                                               \
    X(SSL_CTX_new)                                                                                 \
    X(SSL_CTX_set_cipher_list)                                                                     \
    X(SSL_CTX_set_client_CA_list)                                                                  \
    X(SSL_CTX_set_default_passwd_cb)                                                               \
    X(SSL_CTX_set_default_verify_paths)                                                            \
    X(SSL_CTX_set_num_tickets)                                                                     \
    X(SSL_CTX_set_options)                                                                         \
    X(SSL_CTX_set_verify)                                                                          \
    X(SSL_CTX_up_ref)                                                                              \
    X(SSL_CTX_use_PrivateKey_file)                                                                 \
    X(SSL_CTX_use_certificate_chain_file)                                                          \
    X(SSL_ctrl)                                                                                    \
    X(SSL_do_handshake)                                                                            \
    X(SSL_free)                                                                                    \
    X(SSL_get0_param)                                                                              \
    X(SSL_get_error)                                                                               \
    X(SSL_get_verify_result)                                                                       \
    X(SSL_is_init_finished)                                                                        \
    X(SSL_load_client_CA_file)                                                                     \
    X(SSL_new)                                                                                     \
    X(SSL_has_pending)                                                                             \
    X(SSL_pending)                                                                                 \
    X(SSL_read)                                                                                    \
    X(SSL_session_reused)                                                                          \
    X(SSL_set1_host)                                                                               \
    X(SSL_set_accept_state)                                                                        \
    X(SSL_set_connect_state)                                                                       \
    X(SSL_set_fd)                                                                                  \
    X(SSL_set_hostflags)                                                                           \
    X(SSL_set_session_id_context)                                                                  \
    X(SSL_set_verify)                                                                              \
    X(SSL_shutdown)                                                                                \
    X(SSL_write)                                                                                   \
    X(TLS_client_method)                                                                           \
    X(TLS_server_method)                                                                           \
    X(X509_OBJECT_get0_X509)                                                                       \
    X(X509_STORE_get0_objects)                                                                     \
    X(X509_VERIFY_PARAM_set1_ip_asc)                                                               \
    X(X509_VERIFY_PARAM_set_flags)                                                                 \
    X(X509_check_purpose)                                                                          \
    X(X509_get_default_cert_dir)                                                                   \
    X(X509_get_default_cert_dir_env)                                                               \
    X(X509_get_default_cert_file)                                                                  \
    X(X509_get_default_cert_file_env)                                                              \
    X(X509_verify_cert_error_string)

extern struct openssl {
#define X(name) __typeof__(name) *(name);
    OPENSSL_FUNCTIONS(X)
#undef X
} openssl;

/* OpenSSL's own macros, such as SSL_CTX_set_mode, call these. */
#define OPENSSL_sk_num(...) openssl.OPENSSL_sk_num(__VA_ARGS__)
#define OPENSSL_sk_value(...) openssl.OPENSSL_sk_value(__VA_ARGS__)
#define SSL_CTX_ctrl(...) openssl.SSL_CTX_ctrl(__VA_ARGS__)
#define SSL_ctrl(...) openssl.SSL_ctrl(__VA_ARGS__)

/* Any thread may call. Harmless to repeat. */
bool openssl_load(struct error *error);
/* OpenSSL's words for this thread's first error, which is then cleared. */
const char *openssl_take_reason(void);
