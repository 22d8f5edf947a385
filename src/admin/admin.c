#include "admin/admin.h"

#include <errno.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "admin/http_limits.h"
#include "admin/metrics.h"
#include "admin/page.h"
#include "admin/status.h"
#include "base/log.h"
#include "server/address.h"

enum { DEFAULT_PORT = 9150, BACKLOG = 64, TICK_MILLISECONDS = 250 };

struct admin {
    struct engine *engine;
    struct event_base *base;
    struct evhttp *http;
    struct event *tick;
    struct http_limits limits;
    struct history history;
    char policy[PAGE_POLICY_MAX];
};

static void write_status(const struct admin *admin, struct body *body) {
    status_write(body, admin->engine, &admin->history);
}

static void write_page(const struct admin *admin, struct body *body) {
    page_begin(body);
    write_status(admin, body);
    page_end(body);
}

static void write_metrics(const struct admin *admin, struct body *body) {
    metrics_write(body, &admin->engine->monitor);
}

static void write_health(UNUSED const struct admin *admin, struct body *body) {
    body_print(body, "ok\n");
}

#define PLAIN_TEXT "text/plain; charset=utf-8"

static const struct route {
    const char *path, *type;
    void (*write)(const struct admin *admin, struct body *body);
} routes[] = {
    {"/", "text/html; charset=utf-8", write_page},
    {"/status.json", "application/json", write_status},
    {"/metrics", "text/plain; version=0.0.4; charset=utf-8", write_metrics},
    {"/healthz", PLAIN_TEXT, write_health},
};

static const struct route *find_route(struct evhttp_request *request) {
    const char *path = evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request));
    for (size_t i = 0; path && i < COUNT_OF(routes); i++)
        if (strcmp(path, routes[i].path) == 0)
            return &routes[i];
    return NULL;
}

static void reply(const struct admin *admin, struct evhttp_request *request, int code,
                  const char *type, struct body *body) {
    char length[TEXT_U64_MAX + 1];
    *text_put_u64(length, evbuffer_get_length(body->buffer)) = '\0';
    const char *const headers[][2] = {{"Content-Type", type},
                                      {"Content-Length", length},
                                      {"Content-Security-Policy", admin->policy},
                                      {"X-Content-Type-Options", "nosniff"},
                                      {"Cache-Control", "no-store"},
                                      {"Allow", "GET, HEAD"},
                                      {"Connection", "close"}};
    for (size_t i = 0; i < COUNT_OF(headers); i++)
        body->failed |= evhttp_add_header(evhttp_request_get_output_headers(request), headers[i][0],
                                          headers[i][1]) != 0;
    if (body->failed || evhttp_request_get_command(request) == EVHTTP_REQ_HEAD)
        evbuffer_drain(body->buffer, evbuffer_get_length(body->buffer));
    if (body->failed)
        evhttp_send_error(request, HTTP_SERVUNAVAIL, "Out of memory");
    else
        evhttp_send_reply(request, code, NULL, NULL);
}

static void on_request(struct evhttp_request *request, void *argument) {
    const struct admin *admin = argument;
    struct body body = {evhttp_request_get_output_buffer(request), false};
    const struct route *route = find_route(request);
    if (!(evhttp_request_get_command(request) & (EVHTTP_REQ_GET | EVHTTP_REQ_HEAD))) {
        body_print(&body, "This port is read-only: use GET or HEAD.\n");
        reply(admin, request, HTTP_BADMETHOD, PLAIN_TEXT, &body);
    } else if (!route) {
        body_print(&body, "There is no such page. Try /, /metrics or /healthz.\n");
        reply(admin, request, HTTP_NOTFOUND, PLAIN_TEXT, &body);
    } else {
        route->write(admin, &body);
        reply(admin, request, HTTP_OK, route->type, &body);
    }
}

/* The connection is still waiting, so trying again at once would spin. Accepting stops until the
 * next tick. */
static void on_accept_error(struct evconnlistener *listener, UNUSED void *argument) {
    static struct log_limit limit;
    log_limited(&limit, "the admin port cannot accept a connection: %s", strerror(errno));
    evconnlistener_disable(listener);
}

static void resume_accepting(struct evhttp_bound_socket *bound, UNUSED void *argument) {
    evconnlistener_enable(evhttp_bound_socket_get_listener(bound));
}

static void on_tick(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct admin *admin = argument;
    int64_t now = clock_now();
    http_limits_enforce(&admin->limits, now);
    evhttp_foreach_bound_socket(admin->http, resume_accepting, NULL);
    history_record(&admin->history, &admin->engine->monitor, now);
}

static bool take_socket(void *context, int descriptor, const char *name, struct error *error) {
    struct admin *admin = context;
    struct evconnlistener *listener = evconnlistener_new(
        admin->base, NULL, NULL, LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, descriptor);
    if (!listener) {
        close(descriptor);
        return error_set(error, "out of memory");
    }
    if (!evhttp_bind_listener(admin->http, listener)) {
        evconnlistener_free(listener);
        return error_set(error, "out of memory");
    }
    evconnlistener_set_error_cb(listener, on_accept_error);
    log_line(LOG_ALWAYS, "admin listening on %s", strchr(name, ':') + 1);
    return true;
}

static bool set_up(struct admin *admin, struct error *error) {
    struct timeval interval = clock_timeval(TICK_MILLISECONDS);
    admin->http = evhttp_new(admin->base);
    admin->tick = event_new(admin->base, -1, EV_PERSIST, on_tick, admin);
    if (!admin->http || !admin->tick || event_add(admin->tick, &interval) != 0)
        return error_set(error, "out of memory");
    if (!page_policy(admin->policy, error))
        return false;
    /* Every method is let through, so that on_request can explain a refusal. */
    evhttp_set_allowed_methods(admin->http, UINT16_MAX);
    evhttp_set_max_headers_size(admin->http, HTTP_REQUEST_MAX);
    evhttp_set_max_body_size(admin->http, HTTP_REQUEST_MAX);
    evhttp_set_bevcb(admin->http, http_limits_admit, &admin->limits);
    evhttp_set_gencb(admin->http, on_request, admin);
    history_record(&admin->history, &admin->engine->monitor, clock_now());
    return address_listen(engine_config(admin->engine)->admin, DEFAULT_PORT, BACKLOG, false,
                          take_socket, admin, error);
}

bool admin_open(struct admin **admin, struct engine *engine, struct event_base *base,
                struct error *error) {
    *admin = NULL;
    if (!engine_config(engine)->admin)
        return true;
    struct admin *opened = calloc(1, sizeof *opened);
    if (!opened)
        return error_set(error, "admin port: out of memory");
    opened->engine = engine;
    opened->base = base;
    struct error cause;
    if (!set_up(opened, &cause)) {
        admin_close(opened);
        return error_set(error, "admin port: %s", cause.text);
    }
    *admin = opened;
    return true;
}

void admin_close(struct admin *admin) {
    if (!admin)
        return;
    http_limits_enforce(&admin->limits, CLOCK_NEVER);
    if (admin->http)
        evhttp_free(admin->http);
    if (admin->tick)
        event_free(admin->tick);
    free(admin);
}
