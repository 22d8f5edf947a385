#include "upstream/resolver.h"

#include <arpa/inet.h>
#include <errno.h>
#include <netdb.h>
#include <pthread.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"
#include "upstream/known_hosts.h"

enum { FRESH_MILLISECONDS = 30000, SLOW_MILLISECONDS = 200 };

/* Shared by the resolver and the thread, and freed by whichever lets go last. */
struct lookup {
    _Atomic int references;
    _Atomic bool finished; /* publishes `status` and `addresses` */
    int wake;
    struct event *event; /* the resolver's alone */
    int status;
    struct addresses addresses;
    char host[];
};

static void lookup_release(struct lookup *lookup) {
    if (atomic_fetch_sub(&lookup->references, 1) != 1)
        return;
    if (lookup->wake >= 0)
        close(lookup->wake);
    free(lookup);
}

static void *lookup_run(void *context) {
    struct lookup *lookup = context;
    struct addresses *addresses = &lookup->addresses;
    struct addrinfo hints = {.ai_socktype = SOCK_STREAM};
    struct addrinfo *found = NULL;
    lookup->status = getaddrinfo(lookup->host, NULL, &hints, &found);
    for (struct addrinfo *at = found; at && addresses->count < ADDRESSES_MAX; at = at->ai_next) {
        char *text = addresses->items[addresses->count];
        if (getnameinfo(at->ai_addr, at->ai_addrlen, text, sizeof addresses->items[0], NULL, 0,
                        NI_NUMERICHOST) == 0)
            addresses->count++;
    }
    if (found)
        freeaddrinfo(found);
    STORE_RELEASE(&lookup->finished, true);
    eventfd_write(lookup->wake, 1);
    lookup_release(lookup);
    return NULL;
}

static void abandon_lookup(struct resolver *resolver) {
    if (resolver->lookup->event)
        event_free(resolver->lookup->event);
    lookup_release(resolver->lookup);
    resolver->lookup = NULL;
}

static void fail(struct resolver *resolver, const char *cause) {
    resolver->failed = true;
    error_set(&resolver->error, "cannot resolve %s: %s", resolver->host, cause);
}

bool resolver_lists(const struct resolver *resolver, const char *address) {
    for (size_t i = 0; i < resolver->addresses.count; i++)
        if (strcmp(resolver->addresses.items[i], address) == 0)
            return true;
    return false;
}

/* Name servers rotate their answers, so the order does not count. */
static bool is_same_set(const struct resolver *resolver, const struct addresses *found) {
    for (size_t i = 0; i < found->count; i++)
        if (!resolver_lists(resolver, found->items[i]))
            return false;
    return found->count == resolver->addresses.count;
}

static void take_addresses(struct resolver *resolver, const struct addresses *found) {
    known_hosts_remember(resolver->host, found);
    if (is_same_set(resolver, found))
        return;
    if (resolver->addresses.count)
        resolver->changes++;
    resolver->addresses = *found;
}

static void finish_lookup(struct resolver *resolver) {
    struct lookup *lookup = resolver->lookup;
    INVARIANT(LOAD_ACQUIRE(&lookup->finished));
    if (lookup->addresses.count)
        take_addresses(resolver, &lookup->addresses);
    else
        fail(resolver, gai_strerror(lookup->status ? lookup->status : EAI_NONAME));
    resolver->fresh_until = clock_after(clock_now(), FRESH_MILLISECONDS);
    abandon_lookup(resolver);
}

/* The lookup has finished, or is taking long. */
static void on_lookup_event(evutil_socket_t wake UNUSED, short events, void *context) {
    struct resolver *resolver = context;
    if (events & EV_READ)
        finish_lookup(resolver);
    else if (event_add(resolver->lookup->event, NULL) != 0)
        abandon_lookup(resolver);
    if (!resolver->addresses.count)
        known_hosts_recall(resolver->host, &resolver->addresses);
    /* Called, not activated, so that a failure is heard now or never: later it would be stale. */
    event_get_callback(resolver->notify)(-1, 0, event_get_callback_arg(resolver->notify));
    resolver->failed = false;
}

/* The thread takes no signals, which belong to the server. */
static bool start_thread(struct lookup *lookup) {
    sigset_t all;
    sigset_t before;
    pthread_t thread;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    atomic_fetch_add(&lookup->references, 1);
    bool started = pthread_create(&thread, NULL, lookup_run, lookup) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (started)
        pthread_detach(thread);
    else
        atomic_fetch_sub(&lookup->references, 1);
    return started;
}

static bool start_lookup(struct resolver *resolver) {
    size_t size = strlen(resolver->host) + 1;
    struct lookup *lookup = calloc(1, sizeof *lookup + size);
    if (!lookup)
        return false;
    resolver->lookup = lookup;
    memcpy(lookup->host, resolver->host, size);
    lookup->references = 1;
    lookup->wake = eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK);
    if (lookup->wake >= 0)
        lookup->event = event_new(resolver->base, lookup->wake, EV_READ, on_lookup_event, resolver);
    struct timeval slow = clock_timeval(SLOW_MILLISECONDS);
    if (lookup->event && event_add(lookup->event, &slow) == 0 && start_thread(lookup))
        return true;
    abandon_lookup(resolver);
    return false;
}

void resolver_init(struct resolver *resolver, struct event_base *base, const char *host,
                   struct event *notify) {
    *resolver = (struct resolver){.base = base, .host = host, .notify = notify};
    struct in6_addr address;
    resolver->literal = !host || inet_pton(AF_INET, host, &address) == 1 ||
                        inet_pton(AF_INET6, host, &address) == 1;
    if (!resolver->literal)
        return;
    snprintf(resolver->addresses.items[0], sizeof resolver->addresses.items[0], "%s",
             host ? host : "");
    resolver->addresses.count = 1;
}

enum resolver_status resolver_poll(struct resolver *resolver) {
    if (resolver->literal)
        return RESOLVER_READY;
    bool known = resolver->addresses.count > 0;
    bool due = known ? clock_now() >= resolver->fresh_until : !resolver->failed;
    if (due && !resolver->lookup && !start_lookup(resolver))
        fail(resolver, "out of memory, threads or file descriptors");
    bool failed = resolver->failed;
    resolver->failed = false;
    if (known)
        return RESOLVER_READY;
    return failed ? RESOLVER_FAILED : RESOLVER_WAITING;
}

void resolver_doubt(struct resolver *resolver) {
    resolver->fresh_until = 0;
}

void resolver_destroy(struct resolver *resolver) {
    if (resolver->lookup)
        abandon_lookup(resolver);
}
