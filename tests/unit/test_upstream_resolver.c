/* Name resolution under every driver. This program replaces getaddrinfo, for the libraries too, so
 * a lookup waits at a gate and no name reaches a name server. */
#include <arpa/inet.h>
#include <dlfcn.h>
#include <netdb.h>
#include <poll.h>
#include <semaphore.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "suite.h"
#include "upstream/resolver.h"
#include "upstream/upstream.h"

static const char *const schemes[] = {
    "memcached",
#ifdef HAVE_CURL
    "http",
#endif
#ifdef HAVE_HIREDIS
    "redis",
#endif
#ifdef HAVE_LIBPQ
    "postgresql",
#endif
};

static sem_t arrived, gate;
static _Atomic int lookups;
static _Atomic bool name_exists;
static const char *_Atomic only_address; /* if set, in place of the usual two */

static struct event_base *base;
static int listener;
static int refuser; /* holds the same port at the first address, without listening */
static char url[128];
static struct cache_config config;
static const struct upstream_driver *driver;
static struct upstream_client *client;
static struct upstream_request request;
static char cause[256];

/* A name has two addresses, and the listener is on the second. */
// NOLINTNEXTLINE(readability-inconsistent-declaration-parameter-name): glibc's are reserved
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found) {
    typeof(getaddrinfo) *real = (typeof(getaddrinfo) *)dlsym(RTLD_NEXT, "getaddrinfo");
    struct in_addr address;
    if (inet_pton(AF_INET, name, &address) == 1)
        return real(name, service, hints, found);
    lookups++;
    sem_post(&arrived);
    sem_wait(&gate);
    if (!name_exists)
        return EAI_NONAME;
    if (only_address)
        return real(only_address, service, hints, found);
    int status = real("127.0.0.2", service, hints, found);
    return status ? status : real("127.0.0.1", service, hints, &(*found)->ai_next);
}

static void on_done(struct upstream_request *done UNUSED, const struct upstream_reply *reply) {
    ck_assert_int_eq(reply->status, UPSTREAM_FAILED);
    snprintf(cause, sizeof cause, "%s", reply->cause);
}

static void set_up(void) {
    sem_init(&arrived, 0, 0);
    sem_init(&gate, 0, 0);
    lookups = 0;
    name_exists = true;
    only_address = NULL;
    cause[0] = '\0';
    base = event_base_new();
    listener = socket(AF_INET, SOCK_STREAM, 0);
    refuser = socket(AF_INET, SOCK_STREAM, 0);
}

static void tear_down(void) {
    close(listener);
    close(refuser);
    event_base_free(base);
}

static void submit_and_reach_the_gate(void) {
    request = (struct upstream_request){.key = text_of("k"), .id = text_of("k"), .done = on_done};
    ck_assert(driver->submit(client, &request));
    event_base_loop(base, EVLOOP_NONBLOCK);
    sem_wait(&arrived);
}

static void start(const char *scheme) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    ck_assert(!bind(listener, (struct sockaddr *)&address, size) && !listen(listener, 1) &&
              !getsockname(listener, (struct sockaddr *)&address, &size));
    address.sin_addr.s_addr = htonl(INADDR_LOOPBACK + 1);
    ck_assert(!bind(refuser, (struct sockaddr *)&address, size));
    snprintf(url, sizeof url, "%s://upstream.test:%u/{key}", scheme, ntohs(address.sin_port));
    config = (struct cache_config){.upstream = url, .max_load_size = 1, .max_loads = 1};
    config.query = strcmp(scheme, "postgresql") == 0 ? (char *)"SELECT $1" : NULL;
    struct error error;
    driver = upstream_prepare(&config, &error);
    ck_assert_ptr_nonnull(driver);
    client = driver->open(base, &config);
    submit_and_reach_the_gate();
}

START_TEST(a_hung_lookup_blocks_neither_cancel_nor_close) {
    start(schemes[_i]);
    driver->cancel(client, &request);
    driver->close(client);
    ck_assert_str_eq(cause, "");
    sem_post(&gate);
}
END_TEST

START_TEST(a_failed_lookup_is_named_and_tried_again) {
    name_exists = false;
    start(schemes[_i]);
    for (int round = 1; round <= 2; round++) {
        sem_post(&gate);
        while (!cause[0])
            event_base_loop(base, EVLOOP_ONCE);
        ck_assert_ptr_nonnull(strstr(cause, "cannot resolve upstream.test"));
        ck_assert_int_eq(lookups, round);
        cause[0] = '\0';
        if (round == 1)
            submit_and_reach_the_gate();
    }
    driver->close(client);
}
END_TEST

/* The gate opens once, so a library that looked the name up for itself would hang. */
START_TEST(one_lookup_leads_to_the_address_that_answers) {
    start(schemes[_i]);
    sem_post(&gate);
    while (!cause[0] && poll(&(struct pollfd){listener, POLLIN, 0}, 1, 1) == 0)
        event_base_loop(base, EVLOOP_NONBLOCK);
    ck_assert_str_eq(cause, "");
    driver->cancel(client, &request);
    driver->close(client);
}
END_TEST

static void ignore(evutil_socket_t socket UNUSED, short events UNUSED, void *context UNUSED) {}

static void finish_lookup(struct resolver *resolver) {
    sem_post(&gate);
    while (resolver->lookup)
        event_base_loop(base, EVLOOP_ONCE);
}

START_TEST(a_failure_that_nobody_waited_for_is_forgotten) {
    struct event *notify = event_new(base, -1, 0, ignore, NULL);
    struct resolver resolver;
    resolver_init(&resolver, base, "upstream.test", notify);
    name_exists = false;
    for (int round = 0; round < 2; round++) {
        ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_WAITING);
        finish_lookup(&resolver);
    }
    resolver_destroy(&resolver);
    event_free(notify);
}
END_TEST

START_TEST(old_addresses_serve_during_a_new_lookup_and_after_its_failure) {
    struct event *notify = event_new(base, -1, 0, ignore, NULL);
    struct resolver resolver;
    resolver_init(&resolver, base, "upstream.test", notify);
    ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_WAITING);
    finish_lookup(&resolver);
    ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_READY);
    ck_assert_ptr_null(resolver.lookup);
    clock_advance(30000);
    name_exists = false;
    ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_READY);
    finish_lookup(&resolver);
    ck_assert_int_eq(lookups, 2);
    ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_READY);
    ck_assert_str_eq(resolver.addresses.items[1], "127.0.0.1");
    resolver_destroy(&resolver);
    event_free(notify);
}
END_TEST

START_TEST(a_new_resolver_falls_back_on_what_an_earlier_one_found) {
    bool lookup_hangs = _i;
    struct event *notify = event_new(base, -1, 0, ignore, NULL);
    struct resolver resolver;
    resolver_init(&resolver, base, "earlier.test", notify);
    resolver_poll(&resolver);
    finish_lookup(&resolver);
    resolver_destroy(&resolver);

    name_exists = false;
    resolver_init(&resolver, base, "earlier.test", notify);
    ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_WAITING);
    if (lookup_hangs)
        event_base_loop(base, EVLOOP_ONCE);
    else
        finish_lookup(&resolver);
    ck_assert_int_eq(resolver_poll(&resolver), RESOLVER_READY);
    ck_assert(resolver_lists(&resolver, "127.0.0.1"));
    if (lookup_hangs)
        finish_lookup(&resolver);
    resolver_destroy(&resolver);
    event_free(notify);
}
END_TEST

static void run_until_connected(int socket) {
    while (!cause[0] && poll(&(struct pollfd){socket, POLLIN, 0}, 1, 1) == 0)
        event_base_loop(base, EVLOOP_NONBLOCK);
    ck_assert_str_eq(cause, "");
}

START_TEST(a_request_follows_a_name_away_from_a_dead_address) {
    only_address = "127.0.0.2";
    start("memcached");
    sem_post(&gate);
    while (sem_trywait(&arrived) != 0)
        event_base_loop(base, EVLOOP_NONBLOCK);
    only_address = "127.0.0.1";
    sem_post(&gate);
    run_until_connected(listener);
    driver->cancel(client, &request);
    driver->close(client);
}
END_TEST

static void on_miss(struct upstream_request *done, const struct upstream_reply *reply) {
    ck_assert_int_eq(reply->status, UPSTREAM_NOT_FOUND);
    done->done = NULL;
}

/* Plays a memcached that lacks the key. False if larder has connected to `rival` instead. */
static bool answer_with_a_miss(int peer, int rival) {
    char bytes[64];
    struct pollfd sockets[] = {{peer, POLLIN, 0}, {rival, POLLIN, 0}};
    request.done = on_miss;
    while (poll(sockets, 2, 1) == 0)
        event_base_loop(base, EVLOOP_NONBLOCK);
    if (recv(peer, bytes, sizeof bytes, MSG_DONTWAIT) <= 0)
        return false;
    ck_assert_int_eq(send(peer, "EN\r\n", 4, 0), 4);
    while (request.done)
        event_base_loop(base, EVLOOP_ONCE);
    return true;
}

START_TEST(a_working_connection_is_left_when_the_name_moves) {
    only_address = "127.0.0.1";
    start("memcached");
    sem_post(&gate);
    run_until_connected(listener);
    int old_server = accept(listener, NULL, NULL);
    ck_assert_int_eq(listen(refuser, 1), 0);
    ck_assert(answer_with_a_miss(old_server, refuser));

    only_address = "127.0.0.2";
    clock_advance(30000);
    submit_and_reach_the_gate();
    ck_assert(answer_with_a_miss(old_server, refuser));
    sem_post(&gate);
    do
        ck_assert(driver->submit(client, &request));
    while (answer_with_a_miss(old_server, refuser));
    run_until_connected(refuser);
    driver->cancel(client, &request);
    driver->close(client);
    close(old_server);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, a_hung_lookup_blocks_neither_cancel_nor_close, 0, COUNT_OF(schemes));
    tcase_add_loop_test(tests, a_failed_lookup_is_named_and_tried_again, 0, COUNT_OF(schemes));
    tcase_add_loop_test(tests, one_lookup_leads_to_the_address_that_answers, 0, COUNT_OF(schemes));
    tcase_add_test(tests, a_failure_that_nobody_waited_for_is_forgotten);
    tcase_add_test(tests, old_addresses_serve_during_a_new_lookup_and_after_its_failure);
    tcase_add_loop_test(tests, a_new_resolver_falls_back_on_what_an_earlier_one_found, 0, 2);
    tcase_add_test(tests, a_request_follows_a_name_away_from_a_dead_address);
    tcase_add_test(tests, a_working_connection_is_left_when_the_name_moves);
}
