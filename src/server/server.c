#include "server/server.h"

#include <poll.h>
#include <signal.h>
#include <stdlib.h>

#include "base/log.h"
#include "catalog/flash_mover.h"
#include "catalog/memory_limits.h"
#include "catalog/upkeep.h"
#include "loader/follower.h"
#include "server/process.h"
#include "server/restart.h"

enum { REVIEW_MILLISECONDS = 100, HOST_REVIEW_MILLISECONDS = 500, LESSON_MILLISECONDS = 5 };

static void review_memory(struct server *server, int64_t now) {
    struct catalog *catalog = server->engine->catalog;
    struct host_memory host;
    if (now < server->next_review)
        return;
    server->next_review = now + REVIEW_MILLISECONDS / 2;
    memory_limits_review(&catalog->limits);
    if (now < server->next_host_review || !memory_limits_any_soft(&catalog->limits))
        return;
    server->next_host_review = now + HOST_REVIEW_MILLISECONDS;
    if (host_memory_read(server->host_root, &host))
        memory_limits_review_host(&catalog->limits, &host);
}

static void on_flash(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct server *server = argument;
    struct catalog *catalog = server->engine->catalog;
    if (flash_mover_run(catalog, clock_now()))
        flash_wake(catalog->flash->files);
}

/* After root has been given up, so that the files belong to larder's user. */
static bool open_flash(struct server *server, struct error *error) {
    struct catalog *catalog = server->engine->catalog;
    if (!flash_mover_open(catalog, error))
        return false;
    if (!catalog->flash)
        return true;
    struct timeval interval = clock_timeval(REVIEW_MILLISECONDS);
    server->flash_event = event_new(server->base, flash_descriptor(catalog->flash->files),
                                    EV_READ | EV_PERSIST, on_flash, server);
    return (server->flash_event && event_add(server->flash_event, &interval) == 0) ||
           error_set(error, "cannot set up flash: out of memory");
}

static void on_tick(UNUSED evutil_socket_t descriptor, UNUSED short what, void *argument) {
    struct server *server = argument;
    int64_t now = engine_enter(server->engine);
    epoch_leave();
    review_memory(server, now);
    struct catalog *catalog = server->engine->catalog;
    bool busy = catalog_upkeep(catalog, now);
    /* A cache that is filling loses entries for as long as its dictionaries are not ready. */
    int64_t rest = catalog->compression_upkeep.learner ? LESSON_MILLISECONDS : REVIEW_MILLISECONDS;
    struct timeval delay = clock_timeval(busy ? 0 : rest);
    /* This cannot fail: the timer has just left libevent's heap, so there is room for it. */
    evtimer_add(server->tick, &delay);
}

static void on_signal(evutil_socket_t number, UNUSED short what, void *argument) {
    struct server *server = argument;
    if (number == SIGHUP) {
        struct error already_logged;
        server_reload(server, NULL, &already_logged);
        return;
    }
    server->stopped_by = number;
    event_base_loopbreak(server->base);
}

static bool on_reload_request(void *server, char *const *variables, struct error *error) {
    return server_reload(server, variables, error);
}

static bool open_reload_socket(struct server *server, struct error *error) {
    const char *path = engine_config(server->engine)->reload_socket;
    if (!path)
        return true;
    server->reload_socket =
        reload_socket_open(path, server->base, on_reload_request, server, error);
    return server->reload_socket != NULL;
}

static bool refresh_certificates(void *argument, struct error *error) {
    struct server *server = argument;
    const struct tls_config *config = &engine_config(server->engine)->tls;
    if (!config->enabled)
        return error_set(error, "TLS is off");
    SSL_CTX *context = tls_load(config, error);
    if (!context)
        return false;
    tls_install(&server->tls, context);
    server->engine->monitor.certificates_loaded_at = clock_now();
    return true;
}

static void log_libevent(int severity, const char *message) {
    log_line(severity >= EVENT_LOG_WARN ? LOG_ALWAYS : LOG_DEBUG, "libevent: %s", message);
}

static bool add_events(struct server *server) {
    static const int numbers[COUNT_OF(server->signals)] = {SIGTERM, SIGINT, SIGUSR1, SIGHUP};
#ifdef __SANITIZE_THREAD__
    /* ThreadSanitizer loses a signal that arrives during a thread's first blocking call. */
    poll(NULL, 0, 0);
#endif
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        server->signals[i] = evsignal_new(server->base, numbers[i], on_signal, server);
        if (!server->signals[i] || event_add(server->signals[i], NULL) != 0)
            return false;
    }
    server->tick = evtimer_new(server->base, on_tick, server);
    return server->tick && evtimer_add(server->tick, &(struct timeval){0}) == 0;
}

bool server_open(struct server *server, struct error *error) {
    struct engine *engine = server->engine;
    const struct config *config = engine_config(engine);
    event_set_log_callback(log_libevent);
    server->tls = (struct tls){.lock = PTHREAD_MUTEX_INITIALIZER};
    server->pause =
        (struct pause){.lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};
    server->base = event_base_new();
    server->workers = calloc(config->threads, sizeof(struct worker *));
    server->listeners = (struct listeners){
        .engine = engine, .base = server->base, .tls = &server->tls, .workers = server->workers};
    list_init(&server->listeners.all);
    engine->server = server;
    engine->refresh_certificates = refresh_certificates;
    if (!server->base || !server->workers || !add_events(server))
        return error_set(error, "cannot set up the event loop: out of memory or of descriptors");
    return (!config->tls.enabled || refresh_certificates(server, error)) &&
           listeners_open_tcp(&server->listeners, error);
}

bool server_start(struct server *server, struct error *error) {
    const struct catalog *catalog = server->engine->catalog;
    if (!open_flash(server, error) || !listeners_open_unix(&server->listeners, error) ||
        !open_reload_socket(server, error))
        return false;
    for (; server->worker_count < engine_config(server->engine)->threads; server->worker_count++) {
        server->workers[server->worker_count] =
            worker_start(server->engine, (unsigned)server->worker_count, &server->pause, error);
        if (!server->workers[server->worker_count])
            return false;
    }
    server->restored = restart_restore(server->engine, error);
    return server->restored && (!catalog->flash || flash_begin(catalog->flash->files, error)) &&
           followers_configure(server->engine->loader, server->base, error) &&
           listeners_start(&server->listeners, error);
}

void server_run(struct server *server) {
    event_base_dispatch(server->base);
    process_notify("STOPPING=1");
    log_line(LOG_ALWAYS, "stopping on SIG%s", sigabbrev_np(server->stopped_by));
}

void server_stop(struct server *server) {
    reload_socket_close(server->reload_socket);
    listeners_close(&server->listeners);
    workers_stop(server->workers, server->worker_count);
    followers_stop(server->engine->loader);
    listeners_destroy(&server->listeners);
    free(server->workers);
    struct error error;
    if (server->restored && !restart_save(server->engine, &error))
        log_line(LOG_ALWAYS, "%s", error.text);
    if (server->flash_event)
        event_free(server->flash_event);
    flash_mover_close(server->engine->catalog);
}

void server_close(struct server *server) {
    for (size_t i = 0; i < COUNT_OF(server->signals); i++)
        if (server->signals[i])
            event_free(server->signals[i]);
    if (server->tick)
        event_free(server->tick);
    if (server->base)
        event_base_free(server->base);
    tls_install(&server->tls, NULL);
    free(server->variables);
}
