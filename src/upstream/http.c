/* The HTTP driver: libcurl's multi interface on the worker's loop.
 *
 * A submitted request waits in the queue until the end of the loop's turn, and then until the
 * host's addresses are known and a transfer is free. There are at most `limit` transfers, each
 * with one kept-alive connection. Transfers that a burst left behind are freed once they have stood
 * unused. */
#include "upstream/drivers.h"

#ifdef HAVE_CURL
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "upstream/http_transfer.h"

enum { TRIM_MILLISECONDS = 10000, TRANSFERS_KEPT = 4 };

struct call {
    struct list link; /* in the queue, until it has a transfer */
    struct upstream_request *request;
    struct http_transfer *transfer;
};

struct http_client {
    struct event_base *base;
    struct http_origin origin;
    struct resolver resolver;
    CURLM *multi;
    struct event *dispatch, *timer, *trim;
    struct list queue;
    struct list spares; /* the last was used last */
    size_t limit, transfers, busy;
    size_t most_busy; /* since the last trim */
};

static void answer(struct call *call, const struct upstream_reply *reply) {
    struct upstream_request *request = call->request;
    list_remove(&call->link);
    free(call);
    request->done(request, reply);
}

static void put_back(struct http_client *client, struct http_transfer *transfer) {
    http_transfer_end(transfer);
    list_append(&client->spares, &transfer->link);
    client->busy--;
    if (!list_empty(&client->queue))
        event_active(client->dispatch, 0, 0);
}

static bool attach(struct http_client *client, struct http_transfer *transfer) {
    return libcurl.multi_add_handle(client->multi, transfer->connection.easy) == CURLM_OK;
}

static void detach(struct http_client *client, struct http_transfer *transfer) {
    http_connection_note_idle(&transfer->connection);
    libcurl.multi_remove_handle(client->multi, transfer->connection.easy);
}

static void finish_exchange(struct http_client *client, CURL *easy, CURLcode result) {
    char *private = NULL;
    libcurl.easy_getinfo(easy, CURLINFO_PRIVATE, &private);
    struct http_transfer *transfer = (struct http_transfer *)private;
    detach(client, transfer);
    if (result == CURLE_COULDNT_CONNECT)
        resolver_doubt(&client->resolver);
    struct upstream_reply reply;
    if (http_transfer_continue(transfer, result, &reply)) {
        if (attach(client, transfer))
            return;
        reply = reply_of(UPSTREAM_REFUSED, CAUSE_NO_MEMORY);
    }
    answer(transfer->request->driver_state, &reply);
    put_back(client, transfer);
}

static void drive(struct http_client *client, curl_socket_t socket, int readiness) {
    int count = 0;
    libcurl.multi_socket_action(client->multi, socket, readiness, &count);
    for (CURLMsg *message; (message = libcurl.multi_info_read(client->multi, &count));)
        if (message->msg == CURLMSG_DONE)
            finish_exchange(client, message->easy_handle, message->data.result);
}

static void on_ready(evutil_socket_t socket, short events, void *context) {
    drive(context, socket,
          (events & EV_READ ? CURL_CSELECT_IN : 0) | (events & EV_WRITE ? CURL_CSELECT_OUT : 0));
}

static void on_timer(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    drive(context, CURL_SOCKET_TIMEOUT, 0);
}

/* An error return would abort every transfer; one that cannot be watched times out instead. */
static int on_socket_change(CURL *easy UNUSED, curl_socket_t socket, int wanted, void *context,
                            void *watcher) {
    struct http_client *client = context;
    if (watcher)
        event_free(watcher);
    if (wanted == CURL_POLL_REMOVE)
        return 0;
    int events = (wanted & CURL_POLL_IN ? EV_READ : 0) | (wanted & CURL_POLL_OUT ? EV_WRITE : 0);
    watcher = event_new(client->base, socket, (short)(events | EV_PERSIST), on_ready, client);
    if (watcher)
        event_add(watcher, NULL);
    libcurl.multi_assign(client->multi, socket, watcher);
    return 0;
}

/* Even a delay of 0 waits for the loop's next turn, so that a quick origin cannot starve clients.
 */
static int on_timer_change(CURLM *multi UNUSED, long milliseconds, void *context) {
    struct http_client *client = context;
    struct timeval delay = clock_timeval(milliseconds);
    if (milliseconds < 0)
        event_del(client->timer);
    else
        event_add(client->timer, &delay);
    return 0;
}

static bool open_multi(struct http_client *client) {
    client->multi = libcurl.multi_init();
    if (!client->multi)
        return false;
    libcurl.multi_setopt(client->multi, CURLMOPT_SOCKETFUNCTION, on_socket_change);
    libcurl.multi_setopt(client->multi, CURLMOPT_SOCKETDATA, client);
    libcurl.multi_setopt(client->multi, CURLMOPT_TIMERFUNCTION, on_timer_change);
    libcurl.multi_setopt(client->multi, CURLMOPT_TIMERDATA, client);
    return true;
}

static void keep_transfers(struct http_client *client, size_t count) {
    for (; client->transfers > count; client->transfers--)
        http_transfer_destroy(CONTAINER_OF(list_pop(&client->spares), struct http_transfer, link));
}

static void plan_trim(struct http_client *client) {
    struct timeval delay = clock_timeval(TRIM_MILLISECONDS);
    if (client->transfers > TRANSFERS_KEPT && !evtimer_pending(client->trim, NULL))
        event_add(client->trim, &delay);
}

static void on_trim(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct http_client *client = context;
    size_t needed = max_u64(client->most_busy, TRANSFERS_KEPT);
    client->most_busy = client->busy;
    if (needed <= client->transfers / 2)
        keep_transfers(client, client->busy ? needed : 0);
    plan_trim(client);
}

static struct http_transfer *take_transfer(struct http_client *client) {
    struct http_transfer *transfer = NULL;
    if (!list_empty(&client->spares)) {
        transfer = CONTAINER_OF(client->spares.previous, struct http_transfer, link);
        list_remove(&transfer->link);
    } else {
        const struct resolver *resolver = &client->resolver;
        transfer =
            http_transfer_create(&client->origin, resolver->literal ? NULL : &resolver->addresses);
        if (!transfer)
            return NULL;
        client->transfers++;
        plan_trim(client);
    }
    client->most_busy = max_u64(client->most_busy, ++client->busy);
    return transfer;
}

/* Returns NULL, or why the call is refused. */
static const char *start(struct http_client *client, struct call *call) {
    struct http_transfer *transfer = take_transfer(client);
    if (!transfer)
        return CAUSE_NO_MEMORY;
    const char *refusal = http_transfer_begin(transfer, call->request);
    if (!refusal && !attach(client, transfer))
        refusal = CAUSE_NO_MEMORY;
    if (refusal)
        put_back(client, transfer);
    else
        call->transfer = transfer;
    return refusal;
}

static void on_dispatch(evutil_socket_t socket UNUSED, short events UNUSED, void *context) {
    struct http_client *client = context;
    if (list_empty(&client->queue))
        return;
    enum resolver_status status = resolver_poll(&client->resolver);
    while (status != RESOLVER_WAITING && client->busy < client->limit &&
           !list_empty(&client->queue)) {
        struct call *call = CONTAINER_OF(list_pop(&client->queue), struct call, link);
        struct upstream_reply reply = status == RESOLVER_FAILED
                                          ? reply_of(UPSTREAM_FAILED, client->resolver.error.text)
                                          : reply_of(UPSTREAM_REFUSED, start(client, call));
        reply.unreachable = status == RESOLVER_FAILED;
        if (reply.cause)
            answer(call, &reply);
    }
}

static bool http_submit(struct upstream_client *handle, struct upstream_request *request) {
    struct http_client *client = (struct http_client *)handle;
    struct call *call = malloc(sizeof *call);
    if (!call)
        return false;
    *call = (struct call){.request = request};
    request->driver_state = call;
    list_append(&client->queue, &call->link);
    event_active(client->dispatch, 0, 0);
    return true;
}

/* libcurl closes the connection of a transfer that is removed before its end. */
static void http_cancel(struct upstream_client *handle, struct upstream_request *request) {
    struct http_client *client = (struct http_client *)handle;
    struct call *call = request->driver_state;
    list_remove(&call->link);
    if (call->transfer) {
        detach(client, call->transfer);
        put_back(client, call->transfer);
    }
    free(call);
}

static void http_close(struct upstream_client *handle) {
    struct http_client *client = (struct http_client *)handle;
    INVARIANT(!client->busy && list_empty(&client->queue));
    keep_transfers(client, 0);
    if (client->multi)
        libcurl.multi_cleanup(client->multi);
    resolver_destroy(&client->resolver);
    struct event *events[] = {client->dispatch, client->timer, client->trim};
    for (size_t i = 0; i < COUNT_OF(events); i++)
        if (events[i])
            event_free(events[i]);
    http_origin_destroy(&client->origin);
    free(client);
}

static struct upstream_client *http_open(struct event_base *base,
                                         const struct cache_config *config) {
    struct http_client *client = calloc(1, sizeof *client);
    if (!client)
        return NULL;
    struct error error;
    client->base = base;
    client->limit = config->pool_size ? config->pool_size : max_u64(config->max_loads, 1);
    list_init(&client->queue);
    list_init(&client->spares);
    client->dispatch = event_new(base, -1, 0, on_dispatch, client);
    client->timer = evtimer_new(base, on_timer, client);
    client->trim = evtimer_new(base, on_trim, client);
    if (!client->dispatch || !client->timer || !client->trim || !open_multi(client) ||
        !http_origin_init(&client->origin, config, &error)) {
        http_close((struct upstream_client *)client);
        return NULL;
    }
    resolver_init(&client->resolver, base, client->origin.url.host, client->dispatch);
    return (struct upstream_client *)client;
}

static bool http_check(const struct cache_config *config, struct error *error) {
    if (!libcurl_load(error))
        return false;
    if (config->ca_file && access(config->ca_file, R_OK) != 0)
        return error_set(error, "ca_file: cannot read %s: %s", config->ca_file, strerror(errno));
    struct http_origin origin = {0};
    bool valid = http_origin_init(&origin, config, error);
    http_origin_destroy(&origin);
    return valid;
}

const struct upstream_driver http_driver = {
    .scheme = "http",
    .check = http_check,
    .open = http_open,
    .submit = http_submit,
    .cancel = http_cancel,
    .close = http_close,
};
#endif
