/* The HTTP driver's use of memory and of a name's addresses, against libevent's HTTP server on the
 * same loop. */
#include <dlfcn.h>
#include <event2/buffer.h>
#include <event2/http.h>
#include <netdb.h>
#include <netinet/in.h>
#include <stdio.h>

#include "base/clock.h"
#include "memory/reserve.h"
#include "suite.h"
#include "upstream/drivers.h"

enum { BURST = 16, BODY_LENGTH = 10000 };

static struct event_base *base;
static struct evhttp *origin;
static char url[64];
static uint16_t port;
static _Atomic bool name_has_moved;
static struct cache_config config = {.upstream = url, .max_load_size = MIB, .max_loads = BURST};
static const struct upstream_driver *driver;
static struct upstream_client *client;
static int outcomes[UPSTREAM_FAILED + 1];
static int outstanding;
static size_t memory_wanted;

// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's are reserved
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    typeof(getaddrinfo) *real = (typeof(getaddrinfo) *)dlsym(RTLD_NEXT, "getaddrinfo");
    if (name && strcmp(name, "origin.test") == 0)
        name = name_has_moved ? "127.0.0.2" : "127.0.0.1";
    return real(name, service, hints, found);
}

/* `served` is NULL, or a flag to set. */
static void serve(struct evhttp_request *request, void *served) {
    static const char body[BODY_LENGTH];
    evbuffer_add(evhttp_request_get_output_buffer(request), body, sizeof body);
    if (served)
        *(bool *)served = true;
    evhttp_send_reply(request, HTTP_OK, "OK", NULL);
}

static void on_done(struct upstream_request *request UNUSED, const struct upstream_reply *reply) {
    outcomes[reply->status]++;
    memory_wanted = reply->memory_wanted;
    outstanding--;
}

static void load(int count) {
    struct upstream_request requests[BURST];
    for (outstanding = 0; outstanding < count; outstanding++) {
        requests[outstanding] =
            (struct upstream_request){.key = text_of("k"), .id = text_of("k"), .done = on_done};
        ck_assert(driver->submit(client, &requests[outstanding]));
    }
    while (outstanding)
        event_base_loop(base, EVLOOP_ONCE);
}

static int collect_timer(const struct event_base *owner UNUSED, const struct event *event,
                         void *context) {
    const struct event ***end = context;
    if (event_get_fd(event) < 0)
        *(*end)++ = event;
    return 0;
}

static void let_timers_run_out(void) {
    const struct event *timers[4 * BURST];
    const struct event **end = timers;
    event_base_foreach_event(base, collect_timer, (void *)&end);
    while (end > timers)
        event_active((struct event *)*--end, EV_TIMEOUT, 0);
    event_base_loop(base, EVLOOP_NONBLOCK);
}

static bool start(const char *host) {
    struct sockaddr_in address = {0};
    socklen_t size = sizeof address;
    struct error error;
    base = event_base_new();
    origin = evhttp_new(base);
    evhttp_set_gencb(origin, serve, NULL);
    int socket = evhttp_bound_socket_get_fd(evhttp_bind_socket_with_handle(origin, "127.0.0.1", 0));
    ck_assert(!getsockname(socket, (struct sockaddr *)&address, &size));
    port = ntohs(address.sin_port);
    snprintf(url, sizeof url, "http://%s:%u/{key}", host, port);
    driver = upstream_prepare(&config, &error);
    client = driver ? driver->open(base, &config) : NULL;
    return client != NULL;
}

static void stop(void) {
    driver->close(client);
    evhttp_free(origin);
    event_base_free(base);
    ck_assert_uint_eq(reserve_used(), 0);
}

START_TEST(what_a_burst_left_behind_is_given_back) {
    ck_assert(start("127.0.0.1"));
    load(BURST);
    size_t after_burst = reserve_used();
    let_timers_run_out();
    ck_assert_uint_eq(reserve_used(), after_burst);
    let_timers_run_out();
    load(1);
    ck_assert_uint_gt(reserve_used(), 0);
    ck_assert_uint_eq(reserve_used(), after_burst / BURST);
    ck_assert_int_eq(outcomes[UPSTREAM_OK], BURST + 1);
    stop();
}
END_TEST

START_TEST(a_body_without_memory_is_refused) {
    ck_assert(start("127.0.0.1"));
    reserve_set_limits(0, 0);
    load(1);
    ck_assert_int_eq(outcomes[UPSTREAM_NO_MEMORY], 1);
    ck_assert_uint_eq(memory_wanted, BODY_LENGTH);
    reserve_set_limits(SIZE_MAX, SIZE_MAX);
    load(1);
    ck_assert_int_eq(outcomes[UPSTREAM_OK], 1);
    stop();
}
END_TEST

START_TEST(a_busy_connection_is_left_when_the_name_moves) {
    ck_assert(start("origin.test"));
    bool served = false;
    struct evhttp *successor = evhttp_new(base);
    evhttp_set_gencb(successor, serve, &served);
    ck_assert_int_eq(evhttp_bind_socket(successor, "127.0.0.2", port), 0);
    load(1);
    name_has_moved = true;
    clock_advance(30000);
    /* The old address serves until the lookup, on its own thread, has finished. */
    while (!served)
        load(1);
    ck_assert_int_eq(outcomes[UPSTREAM_FAILED], 0);
    evhttp_free(successor);
    stop();
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_test(tests, a_busy_connection_is_left_when_the_name_moves);
    tcase_add_test(tests, what_a_burst_left_behind_is_given_back);
    tcase_add_test(tests, a_body_without_memory_is_refused);
}
