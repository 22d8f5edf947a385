#include "upstream/drivers.h"

#ifdef HAVE_CURL
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/clock.h"
#include "upstream/http_connection.h"

#define SET(option, value) LIBCURL_SET(connection->easy, option, value)

/* A write cannot be sent again, so it avoids a connection that the origin may be closing at this
 * very moment, or that a firewall has forgotten. Idle timeouts are a second or more. */
enum { WRITE_IDLE_MILLISECONDS = 500 };

/* What libcurl and OpenSSL hold for a handle, its pool and its connection. */
static size_t footprint_of(const struct http_origin *origin) {
    return (origin->secure ? 88 : 40) * KIB;
}

/* NULL if there is none. The variable is OpenSSL's, which libcurl does not read. */
static const char *system_folder(void) {
    const char *folder = getenv("SSL_CERT_DIR");
    return folder && *folder ? folder : libcurl.version_info(CURLVERSION_NOW)->capath;
}

/* Likewise. */
static const char *system_bundle(void) {
    const char *bundle = getenv("SSL_CERT_FILE");
    return bundle && *bundle ? bundle : libcurl.version_info(CURLVERSION_NOW)->cainfo;
}

bool http_connection_init(struct http_connection *connection, const struct http_origin *origin,
                          const struct addresses *addresses) {
    reserve_charge(footprint_of(origin));
    connection->origin = origin;
    connection->addresses = addresses;
    connection->socket = CURL_SOCKET_BAD;
    connection->trusts_bundle = origin->secure && !system_folder();
    connection->easy = libcurl.easy_init();
    connection->pool = libcurl.share_init();
    return connection->easy && connection->pool &&
           libcurl.share_setopt(connection->pool, CURLSHOPT_SHARE, CURL_LOCK_DATA_CONNECT) ==
               CURLSHE_OK &&
           SET(SHARE, connection->pool);
}

void http_connection_destroy(struct http_connection *connection) {
    libcurl.easy_cleanup(connection->easy);
    libcurl.share_cleanup(connection->pool);
    libcurl.slist_free_all(connection->address_entry);
    reserve_release(footprint_of(connection->origin));
}

/* An IPv6 address may end in "%" and an interface, which libcurl neither takes nor gives. */
static struct text without_interface(const char *address) {
    return (struct text){address, strcspn(address, "%")};
}

static bool host_has_address(const struct addresses *addresses, const char *address) {
    for (size_t i = 0; i < addresses->count; i++)
        if (text_is(without_interface(addresses->items[i]), address))
            return true;
    return false;
}

static bool is_fit_for_reuse(const struct http_connection *connection, const char *remote) {
    if (connection->distrusted)
        return false;
    if (connection->addresses && !host_has_address(connection->addresses, remote))
        return false;
    if (connection->is_write && clock_now() - connection->idle_since > WRITE_IDLE_MILLISECONDS)
        return false;
    /* What arrives between requests is a farewell or a mistake, and never the next reply. */
    struct pollfd input = {.fd = connection->socket, .events = POLLIN};
    return poll(&input, 1, 0) == 0;
}

static int on_sending(void *context, char *remote, char *local UNUSED, int remote_port UNUSED,
                      int local_port UNUSED) {
    struct http_connection *connection = context;
    connection->connected = true;
    if (!http_connection_may_repeat(connection))
        return CURL_PREREQFUNC_ABORT;
    connection->reused = connection->socket != CURL_SOCKET_BAD;
    if (connection->reused && !is_fit_for_reuse(connection, remote))
        shutdown(connection->socket, SHUT_RDWR);
    else
        connection->sent = true;
    return CURL_PREREQFUNC_OK;
}

/* The old socket is closed by now, and an error that it met says nothing about the new one. */
static int on_new_socket(void *context, curl_socket_t socket UNUSED, curlsocktype kind UNUSED) {
    struct http_connection *connection = context;
    connection->socket = CURL_SOCKET_BAD;
    connection->distrusted = false;
    connection->connected = false;
    connection->reused = false;
    connection->error[0] = '\0';
    return CURL_SOCKOPT_OK;
}

/* The folder comes first, as it is read a certificate at a time. The bundle is parsed whole, on the
 * worker's thread, and given both at once libcurl would parse it again for every connection. */
static bool set_trust(struct http_connection *connection) {
    const char *ca_file = connection->origin->config->ca_file;
    if (!SET(SSL_VERIFYPEER, 1L) || !SET(SSL_VERIFYHOST, 2L))
        return false;
    if (ca_file || connection->trusts_bundle)
        return SET(CAINFO, ca_file ? ca_file : system_bundle()) && SET(CAPATH, NULL);
    return SET(CAINFO, NULL) && SET(CAPATH, system_folder());
}

bool http_connection_switch_trust(struct http_connection *connection) {
    const char *bundle = system_bundle();
    bool has_both = system_folder() && bundle && access(bundle, R_OK) == 0;
    if (connection->origin->config->ca_file || !has_both)
        return false;
    connection->trusts_bundle = !connection->trusts_bundle;
    return true;
}

/* With the host in its cache, libcurl never starts the thread that it would join on removal. */
static bool set_addresses(struct http_connection *connection) {
    const struct addresses *addresses = connection->addresses;
    const struct url *url = &connection->origin->url;
    char entry[sizeof url->host + sizeof *addresses + 64];
    char *end = text_put(entry, text_of(url->host));
    *end++ = ':';
    end = text_put_u64(end, url->port);
    for (size_t i = 0; i < addresses->count; i++) {
        bool bracketed = strchr(addresses->items[i], ':') != NULL;
        end = stpcpy(end, i ? "," : ":");
        end = stpcpy(end, bracketed ? "[" : "");
        end = text_put(end, without_interface(addresses->items[i]));
        end = stpcpy(end, bracketed ? "]" : "");
    }
    libcurl.slist_free_all(connection->address_entry);
    connection->address_entry = libcurl.slist_append(NULL, entry);
    return SET(RESOLVE, connection->address_entry) && connection->address_entry;
}

bool http_connection_prepare(struct http_connection *connection, bool is_write) {
    const struct url *url = &connection->origin->url;
    connection->is_write = is_write;
    connection->connected = false;
    connection->sent = false;
    connection->reused = false;
    connection->error[0] = '\0';
    /* This also clears libcurl's count of retries, which would otherwise fail a handle's sixth. */
    libcurl.easy_reset(connection->easy);
    if (url->has_credentials && !(SET(USERNAME, url->user) && SET(PASSWORD, url->password)))
        return false;
    if (connection->origin->secure && !set_trust(connection))
        return false;
    if (connection->addresses && !set_addresses(connection))
        return false;
    return SET(ERRORBUFFER, connection->error) && SET(PREREQFUNCTION, on_sending) &&
           SET(PREREQDATA, connection) && SET(SOCKOPTFUNCTION, on_new_socket) &&
           SET(SOCKOPTDATA, connection) && SET(NOSIGNAL, 1L) && SET(PROXY, "") &&
           SET(NOPROXY, "") && SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) &&
           SET(TCP_KEEPALIVE, 1L);
}

void http_connection_note_idle(struct http_connection *connection) {
    curl_socket_t socket = CURL_SOCKET_BAD;
    libcurl.easy_getinfo(connection->easy, CURLINFO_ACTIVESOCKET, &socket);
    /* A request that was cancelled before it began has no socket, and left the old one open. */
    if (socket == CURL_SOCKET_BAD)
        return;
    connection->socket = socket;
    connection->idle_since = clock_now();
}
#endif
