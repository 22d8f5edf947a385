/* The addresses of one host, looked up off the worker's thread and remembered.
 *
 * getaddrinfo cannot be interrupted, so each lookup runs on a detached thread that nobody waits
 * for; libraries are only ever handed numeric addresses. Known addresses stay in use while they are
 * looked up again, and if that fails. One lookup runs at a time. Use it on one thread only.
 *
 * A new resolver waits for a lookup of its own. If that fails or is slow, it makes do with what any
 * earlier resolver found for the host (known_hosts.h).
 *
 * A lookup starts only from resolver_poll, when the last answer is 30 seconds old. To notice that a
 * name has moved, poll before every request, and not only before opening a connection. */
#pragma once
#include <event2/event.h>
#include <netinet/in.h>

#include "base/error.h"

/* An address as text has room for "%" and an interface. */
enum { ADDRESSES_MAX = 8, ADDRESS_SIZE = INET6_ADDRSTRLEN + 16 };

struct addresses {
    size_t count;
    char items[ADDRESSES_MAX][ADDRESS_SIZE];
};

struct resolver {
    struct event_base *base;
    const char *host;
    struct event *notify;
    struct lookup *lookup;
    struct addresses addresses;
    unsigned changes; /* how often a lookup has replaced them by a different set */
    int64_t fresh_until;
    bool literal;
    bool failed;
    struct error error;
};

enum resolver_status { RESOLVER_READY, RESOLVER_WAITING, RESOLVER_FAILED };

/* `host` and `notify` outlive the resolver. An IP address stands for itself, and a NULL host,
 * for an upstream that needs no lookup, has one empty address. */
void resolver_init(struct resolver *resolver, struct event_base *base, const char *host,
                   struct event *notify);
/* READY: `addresses` has at least one. WAITING: ask again from `notify`'s callback. FAILED:
 * `error` says why, and the next call tries anew. */
enum resolver_status resolver_poll(struct resolver *resolver);
bool resolver_lists(const struct resolver *resolver, const char *address);
/* Says that the addresses did not work, so that the next poll looks them up again. */
void resolver_doubt(struct resolver *resolver);
void resolver_destroy(struct resolver *resolver);
