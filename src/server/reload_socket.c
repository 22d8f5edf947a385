#include "server/reload_socket.h"

#include <errno.h>
#include <event2/buffer.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "server/address.h"

#define SUCCESS "OK"
#define REQUEST_MAX (4 * MIB)

enum { BACKLOG = 16, SILENCE_MILLISECONDS = 10000, RETRY_MILLISECONDS = 100 };

/* ---- The daemon's end ---- */

struct reload_socket {
    char *path;
    struct event_base *base;
    reload_handler *handle;
    void *context;
    int listener;
    int caller;               /* -1 between callers */
    struct evbuffer *request; /* what the caller has sent so far */
    struct event *event;      /* the one thing that is being waited for */
};

static void on_connectable(evutil_socket_t descriptor, short what, void *argument);

/* Calls back once, when `descriptor` is readable or the time is up. -1 and 0 leave either out. */
static void await(struct reload_socket *reloads, int descriptor, int64_t milliseconds,
                  event_callback_fn callback) {
    struct timeval limit = clock_timeval(milliseconds);
    event_assign(reloads->event, reloads->base, descriptor, descriptor < 0 ? 0 : EV_READ, callback,
                 reloads);
    if (event_add(reloads->event, milliseconds ? &limit : NULL) != 0)
        log_line(LOG_ALWAYS, "cannot watch %s any longer; SIGHUP still reloads", reloads->path);
}

/* The reply is far smaller than a socket's buffer, so sending it never has to wait. */
static void answer(struct reload_socket *reloads, const char *reply) {
    send(reloads->caller, reply, strlen(reply), MSG_NOSIGNAL);
    close(reloads->caller);
    reloads->caller = -1;
    evbuffer_drain(reloads->request, evbuffer_get_length(reloads->request));
    await(reloads, reloads->listener, 0, on_connectable);
}

/* A request ends with an empty entry, so one that was cut short is never taken for a whole one. */
static bool is_complete(struct evbuffer *request) {
    size_t length = evbuffer_get_length(request);
    size_t tail_length = min_u64(length, 2);
    char tail[2] = {0};
    struct evbuffer_ptr start;
    if (length == 0 || evbuffer_ptr_set(request, &start, length - tail_length, EVBUFFER_PTR_SET))
        return false;
    evbuffer_copyout_from(request, &start, tail, tail_length);
    return tail[0] == '\0' && tail[1] == '\0';
}

static bool carry_out(struct reload_socket *reloads, struct error *error) {
    char *entries = (char *)evbuffer_pullup(reloads->request, -1);
    if (!entries)
        return error_set(error, "out of memory");
    size_t count = 0;
    for (const char *entry = entries; *entry; entry += strlen(entry) + 1)
        count++;
    char **variables = calloc(count + 1, sizeof *variables);
    if (!variables)
        return error_set(error, "out of memory");
    for (size_t i = 0; i < count; i++) {
        variables[i] = entries;
        entries += strlen(entries) + 1;
    }
    bool complete = reloads->handle(reloads->context, variables, error);
    free(variables);
    return complete;
}

static void on_readable(evutil_socket_t descriptor, short what, void *argument) {
    struct reload_socket *reloads = argument;
    struct error error;
    if (!(what & EV_READ) || evbuffer_read(reloads->request, descriptor, -1) <= 0)
        answer(reloads, "the request was cut short, so nothing was reloaded");
    else if (evbuffer_get_length(reloads->request) > REQUEST_MAX)
        answer(reloads, "the environment is larger than 4m, so nothing was reloaded");
    else if (!is_complete(reloads->request))
        await(reloads, descriptor, SILENCE_MILLISECONDS, on_readable);
    else
        answer(reloads, carry_out(reloads, &error) ? SUCCESS : error.text);
}

static void on_connectable(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    static struct log_limit limit;
    struct reload_socket *reloads = argument;
    reloads->caller = accept4(reloads->listener, NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC);
    if (reloads->caller >= 0) {
        await(reloads, reloads->caller, SILENCE_MILLISECONDS, on_readable);
    } else if (errno == EAGAIN) {
        await(reloads, reloads->listener, 0, on_connectable);
    } else {
        /* Without a free descriptor the listener stays readable, and would keep the loop spinning.
         */
        log_limited(&limit, "cannot accept a request to reload: %s", strerror(errno));
        await(reloads, -1, RETRY_MILLISECONDS, on_connectable);
    }
}

static bool take_listener(void *context, int descriptor, UNUSED const char *name,
                          UNUSED struct error *error) {
    struct reload_socket *reloads = context;
    reloads->listener = descriptor;
    await(reloads, descriptor, 0, on_connectable);
    return true;
}

struct reload_socket *reload_socket_open(const char *path, struct event_base *base,
                                         reload_handler *handle, void *context,
                                         struct error *error) {
    struct reload_socket *reloads = malloc(sizeof *reloads);
    if (!reloads) {
        error_set(error, "out of memory");
        return NULL;
    }
    *reloads = (struct reload_socket){.path = strdup(path),
                                      .base = base,
                                      .handle = handle,
                                      .context = context,
                                      .listener = -1,
                                      .caller = -1,
                                      .request = evbuffer_new(),
                                      .event = evtimer_new(base, on_connectable, reloads)};
    if (!reloads->path || !reloads->request || !reloads->event)
        error_set(error, "out of memory");
    else if (address_listen_unix(path, 0600, BACKLOG, take_listener, reloads, error))
        return reloads;
    reload_socket_close(reloads);
    return NULL;
}

void reload_socket_close(struct reload_socket *reloads) {
    if (!reloads)
        return;
    if (reloads->event)
        event_free(reloads->event);
    if (reloads->request)
        evbuffer_free(reloads->request);
    if (reloads->caller >= 0)
        close(reloads->caller);
    if (reloads->listener >= 0) {
        close(reloads->listener);
        unlink(reloads->path);
    }
    free(reloads->path);
    free(reloads);
}

/* ---- The caller's end ---- */

/* Sends the string with its zero byte. */
static bool send_entry(int descriptor, const char *entry) {
    for (size_t left = strlen(entry) + 1; left > 0;) {
        ssize_t sent = send(descriptor, entry, left, MSG_NOSIGNAL);
        if (sent < 0)
            return false;
        entry += sent;
        left -= (size_t)sent;
    }
    return true;
}

static void send_request(int descriptor, char *const *variables) {
    for (; *variables; variables++)
        if (**variables && !send_entry(descriptor, *variables))
            return;
    send_entry(descriptor, "");
}

static bool exchange(int descriptor, char *const *variables, struct error *error) {
    /* If sending fails, the daemon has closed the connection, and its reply says why. */
    send_request(descriptor, variables);
    char reply[sizeof error->text] = "";
    if (recv(descriptor, reply, sizeof reply - 1, MSG_WAITALL) <= 0)
        return error_set(error, "the daemon stopped before it reported on the reload");
    return strcmp(reply, SUCCESS) == 0 || error_set(error, "%s", reply);
}

bool reload_socket_ask(const char *path, char *const *variables, struct error *error) {
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    if (strlen(path) >= sizeof address.sun_path)
        return error_set(error, "cannot reach the daemon at %s: the path is too long", path);
    text_put(address.sun_path, text_of(path));
    int descriptor = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool complete;
    if (descriptor < 0 || connect(descriptor, (const struct sockaddr *)&address, sizeof address))
        complete = error_set(error, "cannot reach the daemon at %s: %s", path, strerror(errno));
    else
        complete = exchange(descriptor, variables, error);
    if (descriptor >= 0)
        close(descriptor);
    return complete;
}
