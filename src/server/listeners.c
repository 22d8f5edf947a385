#include "server/listeners.h"

#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/log.h"
#include "server/address.h"
#include "server/connection.h"

enum { ACCEPTS_PER_EVENT = 64, PAUSE_MILLISECONDS = 20 };

struct listener {
    struct list link;
    struct listeners *listeners;
    struct event *event;
    struct peer peer;
    enum tls_mode tls_mode;
    enum binding binding;
    char name[SOCKET_NAME_MAX];
};

static bool set_accepting(struct listeners *listeners, bool accepting) {
    bool changed = true;
    LIST_EACH (node, &listeners->all) {
        struct event *event = CONTAINER_OF(node, struct listener, link)->event;
        changed &= (accepting ? event_add(event, NULL) : event_del(event)) == 0;
    }
    listeners->engine->monitor.accepting = accepting;
    return changed;
}

static bool at_limit(const struct engine *engine) {
    return engine->monitor.connections >= engine_config(engine)->max_connections;
}

static bool resume_later(struct listeners *listeners) {
    struct timeval delay = clock_timeval(PAUSE_MILLISECONDS);
    return evtimer_add(listeners->resume, &delay) == 0;
}

static void on_resume(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct listeners *listeners = argument;
    if (at_limit(listeners->engine) && !engine_config(listeners->engine)->maxconns_fast &&
        resume_later(listeners))
        return;
    engine_count(listeners->engine, SERVER_LISTEN_DISABLED_US,
                 (uint64_t)(clock_microseconds() - listeners->paused_at_us));
    if (!set_accepting(listeners, true))
        resume_later(listeners);
}

/* A socket that cannot be accepted from stays readable, and would keep the loop spinning. */
static void pause_accepting(struct listeners *listeners) {
    if (!resume_later(listeners))
        return;
    set_accepting(listeners, false);
    listeners->paused_at_us = clock_microseconds();
    engine_count(listeners->engine, SERVER_LISTEN_DISABLED_NUM, 1);
}

static void refuse(struct listener *listener, int descriptor, const char *line) {
    log_line(LOG_VERBOSE, "refused a connection on %s: %.*s", listener->name, (int)strlen(line) - 2,
             line);
    engine_count(listener->listeners->engine, SERVER_REJECTED_CONNECTIONS, 1);
    send(descriptor, line, strlen(line), MSG_DONTWAIT | MSG_NOSIGNAL);
    close(descriptor);
}

static void admit(struct listener *listener, const struct peer *peer) {
    struct listeners *listeners = listener->listeners;
    struct engine *engine = listeners->engine;
    if (at_limit(engine)) {
        refuse(listener, peer->descriptor, "ERROR Too many open connections\r\n");
        return;
    }
    struct worker *worker =
        listeners->workers[listeners->next_worker++ % engine_config(engine)->threads];
    SSL *ssl = listener->tls_mode == TLS_OFF
                   ? NULL
                   : tls_begin(listeners->tls, peer->descriptor, listener->tls_mode);
    engine_count(engine, SERVER_TOTAL_CONNECTIONS, 1);
    if ((ssl || listener->tls_mode == TLS_OFF) &&
        connection_hand_over(worker, peer, ssl, listener->binding))
        return;
    if (ssl)
        tls_end(ssl);
    refuse(listener, peer->descriptor, "SERVER_ERROR out of memory\r\n");
}

static void on_connectable(evutil_socket_t descriptor, UNUSED short what, void *argument) {
    static struct log_limit limit;
    struct listener *listener = argument;
    const struct engine *engine = listener->listeners->engine;
    for (unsigned i = 0; i < ACCEPTS_PER_EVENT; i++) {
        if (at_limit(engine) && !engine_config(engine)->maxconns_fast) {
            pause_accepting(listener->listeners);
            return;
        }
        struct peer peer = {
            .listener = listener->name, .state = PEER_IDLE, .active_at = clock_now()};
        socklen_t length = sizeof peer.address;
        peer.descriptor =
            accept4(descriptor, &peer.address.any, &length, SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (peer.descriptor >= 0) {
            admit(listener, &peer);
            continue;
        }
        if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
            log_limited(&limit, "cannot accept a connection: %s", strerror(errno));
            pause_accepting(listener->listeners);
        }
        return;
    }
}

/* `context` is a listener to copy the settings from. */
static bool add_listener(void *context, int descriptor, const char *name, struct error *error) {
    const struct listener *model = context;
    struct listeners *listeners = model->listeners;
    struct listener *listener = malloc(sizeof *listener);
    struct event *event = listener ? event_new(listeners->base, descriptor, EV_READ | EV_PERSIST,
                                               on_connectable, listener)
                                   : NULL;
    if (!event) {
        free(listener);
        close(descriptor);
        return error_set(error, "out of memory");
    }
    *listener = (struct listener){.listeners = listeners,
                                  .event = event,
                                  .tls_mode = model->tls_mode,
                                  .binding = model->binding,
                                  .peer = {.listener = listener->name,
                                           .descriptor = descriptor,
                                           .state = PEER_LISTENING,
                                           .active_at = clock_now()}};
    snprintf(listener->name, sizeof listener->name, "%s", name);
    connection_list_add(&listeners->engine->monitor.peers, &listener->peer);
    list_append(&listeners->all, &listener->link);
    return true;
}

static struct listener model_for(struct listeners *listeners, const struct config *config) {
    return (struct listener){.listeners = listeners,
                             .tls_mode = config->tls.enabled ? TLS_AS_CONFIGURED : TLS_OFF,
                             .binding = config->protocol};
}

/* Reads memcached's prefixes, as in "notls:proto[ascii]:127.0.0.1:11212", into the model. Returns
 * the address after them, or NULL. */
static const char *read_prefixes(const struct config *config, const char *written,
                                 struct listener *model, struct error *error) {
    static const struct {
        const char *text;
        int tls_mode, binding; /* -1 to leave as it is */
    } prefixes[] = {
        {"notls:", TLS_OFF, -1},
        {"btls:", TLS_BASIC, -1},
        {"mtls:", TLS_MUTUAL, -1},
        {"proto[ascii]:", -1, BINDING_ASCII},
        {"proto[binary]:", -1, BINDING_BINARY},
        {"proto[negotiating]:", -1, BINDING_AUTO},
    };
    const char *address = written;
    for (size_t i = 0; i < COUNT_OF(prefixes); i++) {
        if (!text_starts_with(text_of(address), text_of(prefixes[i].text)))
            continue;
        address += strlen(prefixes[i].text);
        if (prefixes[i].tls_mode >= 0)
            model->tls_mode = (enum tls_mode)prefixes[i].tls_mode;
        if (prefixes[i].binding >= 0)
            model->binding = (enum binding)prefixes[i].binding;
    }
    if (model->tls_mode != TLS_OFF && !config->tls.enabled)
        error_set(error, "cannot listen on %s: TLS is off; turn it on with -Z", written);
    else if ((config->sasl || config->auth_file) && model->binding != config->protocol)
        error_set(error, "cannot listen on %s: that protocol has no way to log in", written);
    else
        return address;
    return NULL;
}

bool listeners_check(const struct config *config, struct error *error) {
    for (size_t i = 0; i < config->listen.count; i++) {
        struct listener model = model_for(NULL, config);
        const char *address = read_prefixes(config, config->listen.items[i], &model, error);
        if (!address || !address_check(address, error))
            return false;
    }
    return true;
}

static bool open_address(struct listeners *listeners, const char *written, struct error *error) {
    const struct config *config = engine_config(listeners->engine);
    struct listener model = model_for(listeners, config);
    const char *address = read_prefixes(config, written, &model, error);
    return address && address_listen(address, config->port, (int)config->backlog,
                                     strcmp(address, "::") == 0 && config->listen.count > 1,
                                     add_listener, &model, error);
}

bool listeners_open_tcp(struct listeners *listeners, struct error *error) {
    const struct config *config = engine_config(listeners->engine);
    struct listener model = model_for(listeners, config);
    if (config->unix_socket)
        return true;
    for (size_t i = 0; i < config->listen.count; i++)
        if (!open_address(listeners, config->listen.items[i], error))
            return false;
    if (!config->listen.count && (!open_address(listeners, "127.0.0.1", error) ||
                                  !address_listen("::1", config->port, (int)config->backlog, true,
                                                  add_listener, &model, error)))
        return false;
    return !list_empty(&listeners->all) ||
           error_set(error, "nothing to listen on: the port is 0 and there is no Unix socket");
}

bool listeners_open_unix(struct listeners *listeners, struct error *error) {
    const struct config *config = engine_config(listeners->engine);
    struct listener model = model_for(listeners, config);
    return !config->unix_socket ||
           address_listen_unix(config->unix_socket, (unsigned)config->unix_mask,
                               (int)config->backlog, add_listener, &model, error);
}

static bool write_ports(const struct listeners *listeners, const char *path, struct error *error) {
    char temporary[PATH_MAX];
    snprintf(temporary, sizeof temporary, "%s.lck", path);
    FILE *file = fopen(temporary, "we");
    if (!file)
        return error_set(error, "cannot write %s: %s", temporary, strerror(errno));
    LIST_EACH (node, &listeners->all) {
        int family = 0;
        unsigned port =
            address_port(CONTAINER_OF(node, struct listener, link)->peer.descriptor, &family);
        if (port)
            fprintf(file, "TCP %s: %u\n", family == AF_INET ? "INET" : "INET6", port);
    }
    return (fclose(file) == 0 && rename(temporary, path) == 0) ||
           error_set(error, "cannot write %s: %s", path, strerror(errno));
}

bool listeners_start(struct listeners *listeners, struct error *error) {
    listeners->resume = evtimer_new(listeners->base, on_resume, listeners);
    if (!listeners->resume || !set_accepting(listeners, true))
        return error_set(error, "out of memory");
    LIST_EACH (node, &listeners->all)
        log_line(LOG_ALWAYS, "listening on %s",
                 strchr(CONTAINER_OF(node, struct listener, link)->name, ':') + 1);
    const char *path = getenv("MEMCACHED_PORT_FILENAME");
    return !path || write_ports(listeners, path, error);
}

void listeners_close(struct listeners *listeners) {
    if (listeners->resume)
        event_free(listeners->resume);
    LIST_EACH (node, &listeners->all) {
        struct listener *listener = CONTAINER_OF(node, struct listener, link);
        connection_list_remove(&listeners->engine->monitor.peers, &listener->peer);
        event_free(listener->event);
        close(listener->peer.descriptor);
        if (text_starts_with(text_of(listener->name), text_of("unix:")))
            unlink(listener->name + strlen("unix:"));
    }
}

void listeners_destroy(struct listeners *listeners) {
    for (struct list *node; (node = list_pop(&listeners->all));)
        free(CONTAINER_OF(node, struct listener, link));
}
