#include "server/address.h"

#include <errno.h>
#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum { SOCKET_TYPE = SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC };

static bool split(const char *address, char host[NI_MAXHOST], int64_t *port) {
    const char *start = address + (address[0] == '[');
    const char *end = address[0] == '[' ? strchr(address, ']') : strchr(address, ':');
    if (address[0] != '[' && (!end || strchr(end + 1, ':')))
        end = address + strlen(address);
    if (!end || end - start >= NI_MAXHOST)
        return false;
    *text_put(host, (struct text){start, (size_t)(end - start)}) = '\0';
    const char *rest = end + (*end == ']');
    return !*rest || (*rest == ':' && text_to_i64(text_of(rest + 1), port) && *port >= -1 &&
                      *port <= UINT16_MAX);
}

bool address_check(const char *address, struct error *error) {
    char host[NI_MAXHOST];
    int64_t port = 0;
    return split(address, host, &port) ||
           error_set(error, "cannot listen on %s: expected host, host:port or [host]:port",
                     address);
}

unsigned address_port(int descriptor, int *family) {
    union {
        struct sockaddr any;
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } address = {.v6 = {0}};
    socklen_t length = sizeof address;
    getsockname(descriptor, &address.any, &length);
    *family = address.any.sa_family;
    if (*family == AF_INET)
        return ntohs(address.v4.sin_port);
    if (*family == AF_INET6)
        return ntohs(address.v6.sin6_port);
    return 0;
}

static int bind_and_listen(int descriptor, const struct sockaddr *address, socklen_t length,
                           int backlog) {
    if (descriptor < 0 ||
        (bind(descriptor, address, length) == 0 && listen(descriptor, backlog) == 0))
        return descriptor;
    int cause = errno;
    close(descriptor);
    errno = cause;
    return -1;
}

/* Accepted sockets inherit these options. */
static int open_tcp(const struct addrinfo *address, int backlog) {
    int descriptor = socket(address->ai_family, SOCKET_TYPE, 0);
    int on = 1;
    if (descriptor < 0)
        return -1;
    setsockopt(descriptor, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    setsockopt(descriptor, SOL_SOCKET, SO_KEEPALIVE, &on, sizeof on);
    setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
    if (address->ai_family == AF_INET6)
        setsockopt(descriptor, IPPROTO_IPV6, IPV6_V6ONLY, &on, sizeof on);
    return bind_and_listen(descriptor, address->ai_addr, address->ai_addrlen, backlog);
}

static void name_tcp(char name[SOCKET_NAME_MAX], const struct addrinfo *address, unsigned port) {
    char host[INET6_ADDRSTRLEN + 16] = "?";
    getnameinfo(address->ai_addr, address->ai_addrlen, host, sizeof host, NULL, 0, NI_NUMERICHOST);
    snprintf(name, SOCKET_NAME_MAX, address->ai_family == AF_INET6 ? "tcp6:[%s]:%u" : "tcp:%s:%u",
             host, port);
}

static bool is_repeat(const struct addrinfo *first, const struct addrinfo *address) {
    for (; first != address; first = first->ai_next)
        if (first->ai_addrlen == address->ai_addrlen &&
            memcmp(first->ai_addr, address->ai_addr, first->ai_addrlen) == 0)
            return true;
    return false;
}

bool address_listen(const char *address, int64_t default_port, int backlog, bool optional,
                    socket_taker *take, void *context, struct error *error) {
    char host[NI_MAXHOST];
    int64_t port = default_port;
    if (!split(address, host, &port))
        return address_check(address, error);
    if (!port)
        return true;
    char service[TEXT_U64_MAX + 1];
    *text_put_u64(service, (uint64_t)max_i64(port, 0)) = '\0';
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM, .ai_flags = AI_PASSIVE | AI_NUMERICSERV};
    struct addrinfo *found = NULL;
    int status =
        getaddrinfo(!host[0] || strcmp(host, "*") == 0 ? NULL : host, service, &hints, &found);
    if (status)
        return error_set(error, "cannot listen on %s: %s", address, gai_strerror(status));

    /* A name may stand for an IPv6 address on a machine that has none. */
    bool any = optional;
    bool failed = false;
    for (const struct addrinfo *each = found; each && !failed; each = each->ai_next) {
        if (is_repeat(found, each))
            continue;
        char name[SOCKET_NAME_MAX];
        int descriptor = open_tcp(each, backlog);
        int cause = errno;
        int family = 0;
        name_tcp(name, each,
                 descriptor < 0 ? (unsigned)max_i64(port, 0) : address_port(descriptor, &family));
        any |= descriptor >= 0;
        if (descriptor >= 0)
            failed = !take(context, descriptor, name, error);
        else
            failed = !error_set(error, "cannot listen on %s: %s", strchr(name, ':') + 1,
                                strerror(cause)) &&
                     cause != EAFNOSUPPORT && cause != EADDRNOTAVAIL;
    }
    freeaddrinfo(found);
    return any && !failed;
}

static void remove_if_abandoned(const struct sockaddr_un *address) {
    struct stat status;
    if (lstat(address->sun_path, &status) != 0 || !S_ISSOCK(status.st_mode))
        return;
    int probe = socket(AF_UNIX, SOCKET_TYPE, 0);
    if (probe < 0)
        return;
    if (connect(probe, (const struct sockaddr *)address, sizeof *address) != 0 &&
        errno == ECONNREFUSED)
        unlink(address->sun_path);
    close(probe);
}

bool address_listen_unix(const char *path, unsigned mode, int backlog, socket_taker *take,
                         void *context, struct error *error) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        return error_set(error, "cannot listen on %s: a socket's path is at most %zu bytes", path,
                         sizeof address.sun_path - 1);
    text_put(address.sun_path, text_of(path));
    remove_if_abandoned(&address);
    mode_t mask = umask(~mode & 0777);
    int descriptor = bind_and_listen(socket(AF_UNIX, SOCKET_TYPE, 0),
                                     (const struct sockaddr *)&address, sizeof address, backlog);
    umask(mask);
    if (descriptor < 0)
        return error_set(error, "cannot listen on %s: %s", path, strerror(errno));
    char name[SOCKET_NAME_MAX];
    snprintf(name, sizeof name, "unix:%s", address.sun_path);
    return take(context, descriptor, name, error);
}
