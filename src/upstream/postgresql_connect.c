/* libpq can walk a list of hosts itself, but it blocks on each name, and without blocking it never
 * gives up on a silent host. So it is handed one numeric address at a time.
 *
 * An attempt makes up to three passes over the hosts:
 *
 *   1. FIRST tries every address. If one kind of server is preferred, it accepts only that kind.
 *   2. SETTLE accepts any kind, from the hosts that answered and were turned down.
 *   3. MOVED looks the names up again, and tries the hosts whose addresses have changed, on the
 *      terms of the second pass.
 *
 * libpq may close its socket in any call, so the event is never pending while libpq runs. */
#include "upstream/drivers.h"

#ifdef HAVE_LIBPQ
#include <stdlib.h>

#include "base/clock.h"
#include "base/list.h"
#include "upstream/postgresql_connect.h"
#include "upstream/postgresql_url.h"

struct host_state {
    struct resolver resolver;
    bool doubted;         /* attempts wait for the lookup that is under way */
    size_t first_address; /* moves past an address that stayed silent */
};

struct postgresql_connector {
    struct event_base *base;
    struct postgresql_connect_settings settings;
    struct postgresql_url url;
    struct host_state *hosts; /* NULL until the URL has been read */
    size_t first_host;        /* moves past a host that stayed silent */
    struct event *lookup_finished;
    struct list waiting; /* the attempts that wait for a lookup */
};

enum pass { PASS_FIRST, PASS_SETTLE, PASS_MOVED, PASS_COUNT };

struct postgresql_attempt {
    struct list link;
    struct postgresql_connector *connector;
    postgresql_connected *done;
    void *context;
    struct event *socket, *timer, *failure;
    enum pass pass;
    size_t first_host, hosts_tried;
    size_t first_address, addresses_tried;
    struct {
        bool turned_down; /* it answered while only the preferred kind would do */
        unsigned changes; /* its resolver's count when it was last tried */
    } hosts[POSTGRESQL_HOSTS_MAX];
    PGconn *server;
    struct postgresql_place place;
    bool answered;     /* something accepted the current connection */
    bool any_answered; /* `error` is from a server, which says more than a refused connection */
    struct error error;
};

static void advance(struct postgresql_attempt *attempt);

static size_t host_index(const struct postgresql_attempt *attempt) {
    return (attempt->first_host + attempt->hosts_tried) % attempt->connector->url.host_count;
}

static struct host_state *current_host(const struct postgresql_attempt *attempt) {
    return &attempt->connector->hosts[host_index(attempt)];
}

static bool has_choice(const struct postgresql_connector *connector) {
    return connector->url.host_count > 1 || connector->hosts[0].resolver.addresses.count > 1;
}

/* The kind of server to look for before settling for any, or NULL. */
static const char *preferred_kind(const struct postgresql_connector *connector) {
    const char *asked = postgresql_url_option(&connector->url, "target_session_attrs");
    if (strcmp(asked, "prefer-standby") == 0)
        return "standby";
    if (strcmp(asked, "any") == 0 && connector->settings.prefers_writable && has_choice(connector))
        return "read-write";
    return NULL;
}

/* A target_session_attrs, or NULL for the user's own. */
static const char *acceptable_kind(const struct postgresql_attempt *attempt) {
    const char *preferred = preferred_kind(attempt->connector);
    if (!preferred)
        return NULL;
    return attempt->pass == PASS_FIRST ? preferred : "any";
}

/* A silent host gets its share of the time, so that the others still have some. */
static void start_timer(struct postgresql_attempt *attempt) {
    const struct postgresql_connector *connector = attempt->connector;
    int64_t limit = connector->settings.timeout / (int64_t)max_u64(connector->url.host_count, 2);
    uint32_t seconds = 0;
    const char *asked = postgresql_url_option(&connector->url, "connect_timeout");
    if (text_to_u32(text_of(asked), &seconds) && seconds)
        limit = (int64_t)seconds * 1000;
    struct timeval delay = clock_timeval(limit);
    if (limit && !evtimer_pending(attempt->timer, NULL))
        evtimer_add(attempt->timer, &delay);
}

static void note_failure(struct postgresql_attempt *attempt, const struct error *error) {
    if (attempt->answered || !attempt->any_answered)
        attempt->error = *error;
    attempt->any_answered |= attempt->answered;
}

static void close_connection(struct postgresql_attempt *attempt) {
    event_del(attempt->socket);
    event_del(attempt->timer);
    libpq.finish(attempt->server);
    attempt->server = NULL;
    attempt->answered = false;
}

static void free_attempt(struct postgresql_attempt *attempt) {
    struct event *events[] = {attempt->socket, attempt->timer, attempt->failure};
    for (size_t i = 0; i < COUNT_OF(events); i++)
        if (events[i])
            event_free(events[i]);
    list_remove(&attempt->link);
    free(attempt);
}

static void finish(struct postgresql_attempt *attempt) {
    struct postgresql_attempt last = *attempt;
    free_attempt(attempt);
    last.done(last.context, last.server, &last.place, last.error.text);
}

static void on_failure(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    finish(context);
}

static void on_socket(evutil_socket_t socket, short events, void *context);

static bool wait_for(struct postgresql_attempt *attempt, short events) {
    return event_assign(attempt->socket, attempt->connector->base, libpq.socket(attempt->server),
                        events, on_socket, attempt) == 0 &&
           event_add(attempt->socket, NULL) == 0;
}

static void note_refusal(struct postgresql_attempt *attempt) {
    struct error error;
    libpq_last_error(attempt->server, &error);
    note_failure(attempt, &error);
    if (attempt->answered && preferred_kind(attempt->connector))
        attempt->hosts[attempt->place.host].turned_down = true;
    close_connection(attempt);
}

static void on_socket(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct postgresql_attempt *attempt = context;
    PostgresPollingStatusType status = libpq.connectPoll(attempt->server);
    attempt->answered |= status == PGRES_POLLING_READING;
    if (status == PGRES_POLLING_OK && libpq.setnonblocking(attempt->server, 1) == 0) {
        finish(attempt);
        return;
    }
    if ((status == PGRES_POLLING_READING && wait_for(attempt, EV_READ)) ||
        (status == PGRES_POLLING_WRITING && wait_for(attempt, EV_WRITE)))
        return;
    note_refusal(attempt);
    advance(attempt);
}

static void ignore_notice(void *context UNUSED, const char *message UNUSED) {}

/* Starts to connect to the current host's next address. False if that fails at once. */
static bool try_address(struct postgresql_attempt *attempt) {
    struct postgresql_connector *connector = attempt->connector;
    const struct host_state *host = current_host(attempt);
    const struct addresses *addresses = &host->resolver.addresses;
    if (attempt->addresses_tried == 0)
        attempt->first_address = host->first_address;
    size_t index = (attempt->first_address + attempt->addresses_tried++) % addresses->count;
    attempt->place.host = host_index(attempt);
    memcpy(attempt->place.address, addresses->items[index], ADDRESS_SIZE);
    attempt->hosts[attempt->place.host].changes = host->resolver.changes;
    attempt->server = postgresql_url_start(
        &connector->url, &connector->url.hosts[attempt->place.host], attempt->place.address,
        acceptable_kind(attempt), connector->settings.timeout);
    if (libpq.status(attempt->server) == CONNECTION_BAD || !wait_for(attempt, EV_WRITE)) {
        note_refusal(attempt);
        return false;
    }
    libpq.setNoticeProcessor(attempt->server, ignore_notice, NULL);
    if (attempt->hosts_tried + 1 < connector->url.host_count ||
        attempt->addresses_tried < addresses->count)
        start_timer(attempt);
    return true;
}

/* Whether the attempt now waits for the current host: for its name, or for one of its addresses. */
static bool try_host(struct postgresql_attempt *attempt) {
    struct host_state *host = current_host(attempt);
    size_t index = host_index(attempt);
    if (attempt->pass == PASS_SETTLE && !attempt->hosts[index].turned_down)
        return false;
    if (attempt->pass == PASS_MOVED && host->resolver.addresses.count == 0)
        return false;
    enum resolver_status status = resolver_poll(&host->resolver);
    if (!host->resolver.lookup)
        host->doubted = false;
    if (status == RESOLVER_WAITING || host->doubted) {
        list_append(&attempt->connector->waiting, &attempt->link);
        if (status == RESOLVER_READY ||
            attempt->hosts_tried + 1 < attempt->connector->url.host_count)
            start_timer(attempt);
        return true;
    }
    event_del(attempt->timer);
    if (status == RESOLVER_FAILED) {
        note_failure(attempt, &host->resolver.error);
        return false;
    }
    bool unchanged = attempt->hosts[index].changes == host->resolver.changes;
    if (attempt->pass == PASS_MOVED && attempt->addresses_tried == 0 && unchanged)
        return false;
    while (attempt->addresses_tried < host->resolver.addresses.count)
        if (try_address(attempt))
            return true;
    return false;
}

static void leave_host(struct postgresql_attempt *attempt) {
    attempt->hosts_tried++;
    attempt->addresses_tried = 0;
}

static void doubt_names(struct postgresql_connector *connector) {
    for (size_t i = 0; i < connector->url.host_count; i++) {
        resolver_doubt(&connector->hosts[i].resolver);
        connector->hosts[i].doubted = true;
    }
}

/* Goes on until there is something to wait for. It never calls `done` itself. */
static void advance(struct postgresql_attempt *attempt) {
    while (attempt->pass < PASS_COUNT) {
        for (; attempt->hosts_tried < attempt->connector->url.host_count; leave_host(attempt))
            if (try_host(attempt))
                return;
        attempt->hosts_tried = 0;
        attempt->pass++;
        if (attempt->pass == PASS_MOVED)
            doubt_names(attempt->connector);
    }
    event_active(attempt->failure, 0, 0);
}

/* Later attempts start behind the address that this one is waiting for. */
static void remember_silence(const struct postgresql_attempt *attempt) {
    struct host_state *host = current_host(attempt);
    host->first_address = attempt->first_address + attempt->addresses_tried;
    if (attempt->addresses_tried >= host->resolver.addresses.count)
        attempt->connector->first_host = host_index(attempt) + 1;
}

static void on_timeout(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct postgresql_attempt *attempt = context;
    struct host_state *host = current_host(attempt);
    list_remove(&attempt->link);
    if (!attempt->server && host->resolver.addresses.count) {
        host->doubted = false; /* the lookup hangs, so the known addresses must do */
        advance(attempt);
        return;
    }
    struct error error;
    error_set(&error, "cannot connect to host %zu of the URL in time", host_index(attempt) + 1);
    remember_silence(attempt);
    if (!attempt->server)
        leave_host(attempt);
    close_connection(attempt);
    note_failure(attempt, &error);
    advance(attempt);
}

static void on_lookup_finished(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct postgresql_connector *connector = context;
    struct list woken;
    list_init(&woken);
    list_move_all(&woken, &connector->waiting);
    for (struct list *node; (node = list_pop(&woken));)
        advance(CONTAINER_OF(node, struct postgresql_attempt, link));
}

/* A failure, such as a missing service file, is tried again by the next attempt. */
static bool read_hosts(struct postgresql_connector *connector, struct error *error) {
    if (!postgresql_url_read(&connector->url, connector->settings.url, error))
        return false;
    connector->hosts = calloc(connector->url.host_count, sizeof *connector->hosts);
    if (!connector->hosts) {
        postgresql_url_destroy(&connector->url);
        return error_set(error, CAUSE_NO_MEMORY);
    }
    for (size_t i = 0; i < connector->url.host_count; i++)
        resolver_init(&connector->hosts[i].resolver, connector->base,
                      postgresql_host_to_resolve(&connector->url.hosts[i]),
                      connector->lookup_finished);
    return true;
}

struct postgresql_attempt *postgresql_connect(struct postgresql_connector *connector,
                                              postgresql_connected *done, void *context) {
    struct postgresql_attempt *attempt = calloc(1, sizeof *attempt);
    if (!attempt)
        return NULL;
    list_init(&attempt->link);
    attempt->connector = connector;
    attempt->done = done;
    attempt->context = context;
    attempt->first_host = connector->first_host;
    attempt->socket = event_new(connector->base, -1, 0, on_socket, attempt);
    attempt->timer = evtimer_new(connector->base, on_timeout, attempt);
    attempt->failure = event_new(connector->base, -1, 0, on_failure, attempt);
    if (!attempt->socket || !attempt->timer || !attempt->failure) {
        free_attempt(attempt);
        return NULL;
    }
    if (connector->hosts || read_hosts(connector, &attempt->error))
        advance(attempt);
    else
        event_active(attempt->failure, 0, 0);
    return attempt;
}

void postgresql_connect_cancel(struct postgresql_attempt *attempt) {
    if (attempt->server) {
        remember_silence(attempt);
        resolver_doubt(&current_host(attempt)->resolver);
    }
    close_connection(attempt);
    free_attempt(attempt);
}

bool postgresql_connector_has_moved(struct postgresql_connector *connector,
                                    const struct postgresql_place *place) {
    struct resolver *resolver = &connector->hosts[place->host].resolver;
    resolver_poll(resolver);
    return !resolver_lists(resolver, place->address);
}

struct postgresql_connector *
postgresql_connector_create(struct event_base *base, struct postgresql_connect_settings settings) {
    struct postgresql_connector *connector = calloc(1, sizeof *connector);
    if (!connector)
        return NULL;
    connector->base = base;
    connector->settings = settings;
    list_init(&connector->waiting);
    connector->lookup_finished = event_new(base, -1, 0, on_lookup_finished, connector);
    if (connector->lookup_finished)
        return connector;
    free(connector);
    return NULL;
}

void postgresql_connector_destroy(struct postgresql_connector *connector) {
    INVARIANT(list_empty(&connector->waiting));
    for (size_t i = 0; connector->hosts && i < connector->url.host_count; i++)
        resolver_destroy(&connector->hosts[i].resolver);
    free(connector->hosts);
    postgresql_url_destroy(&connector->url);
    event_free(connector->lookup_finished);
    free(connector);
}
#endif
