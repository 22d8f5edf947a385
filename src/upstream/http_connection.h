/* One libcurl easy handle and the one kept-alive connection that it uses.
 *
 * libcurl would pool the connections of all handles. But version 7.88 takes a connection with
 * unread bytes for a healthy one, and a TLS server's notice that it is closing is such bytes. So
 * each handle gets a pool of its own, which makes its socket known, and the socket is checked just
 * before each request. One that fails the check is shut down. libcurl then cannot send a byte on
 * it, and opens another. */
#pragma once
#include "upstream/http_origin.h"
#include "upstream/resolver.h"

struct http_connection {
    const struct http_origin *origin;
    const struct addresses *addresses; /* the host's, kept up to date; NULL if it is an address */
    CURL *easy;
    CURLSH *pool;
    struct curl_slist *address_entry;
    curl_socket_t socket; /* from the last request, until libcurl opens another */
    int64_t idle_since;
    bool distrusted;    /* the next request must not use this socket */
    bool trusts_bundle; /* the system's bundle of authorities, and not its folder */

    /* About the request under way. */
    bool is_write;
    bool connected; /* it got a connection, and is not in the middle of opening another */
    bool sent;      /* the origin may have received it */
    bool reused;    /* it went out on a connection that had been idle */
    char error[CURL_ERROR_SIZE]; /* libcurl's words for a failure, or empty */
};

/* It starts zeroed, and needs destroying even if this fails. The arguments outlive it. */
bool http_connection_init(struct http_connection *connection, const struct http_origin *origin,
                          const struct addresses *addresses);
void http_connection_destroy(struct http_connection *connection);

/* Clears the handle's options, and sets those for reaching the origin. libcurl sends a load again
 * if a kept connection breaks before the reply. A write, which includes a delete, ends instead
 * with CURLE_ABORTED_BY_CALLBACK: its first copy might be carried out after a later write. */
bool http_connection_prepare(struct http_connection *connection, bool is_write);
/* Call it when a request has ended, before the handle leaves its multi handle. */
void http_connection_note_idle(struct http_connection *connection);
/* Whether sending the request again could not carry out a write twice. */
static inline bool http_connection_may_repeat(const struct http_connection *connection) {
    return !connection->is_write || !connection->sent;
}
/* For a certificate that was not accepted: turns from the system's folder of authorities to its
 * bundle, or back. False if there is no other to turn to. */
bool http_connection_switch_trust(struct http_connection *connection);
