/* A channel on its own, against a listening socket. */
#include <arpa/inet.h>
#include <poll.h>
#include <stdio.h>
#include <unistd.h>

#include "memory/reserve.h"
#include "suite.h"
#include "upstream/channel.h"

static struct event_base *base;
static struct channel channel;
static int listener, peer;
static char heard[256]; /* the input, or the cause of the failure */
static enum channel_state failed_in;

static void on_open(struct channel *opened) {
    evbuffer_add_printf(opened->output, "hello");
    channel_flush(opened);
}

static void on_input(struct channel *from UNUSED, struct text input) {
    snprintf(heard, sizeof heard, "%.*s", (int)input.length, input.data);
}

static void on_failure(struct channel *failed UNUSED, enum channel_state reached,
                       const char *cause) {
    failed_in = reached;
    snprintf(heard, sizeof heard, "%s", cause);
}

static void open_channel(bool secure) {
    static const struct channel_handlers handlers = {on_open, on_input, on_failure};
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    socklen_t size = sizeof address;
    base = event_base_new();
    listener = socket(AF_INET, SOCK_STREAM, 0);
    ck_assert(!bind(listener, (struct sockaddr *)&address, size) && !listen(listener, 1) &&
              !getsockname(listener, (struct sockaddr *)&address, &size));
    struct channel_target target = {
        .host = "peer", .address = "127.0.0.1", .port = ntohs(address.sin_port), .secure = secure};
    channel_open(&channel, base, &target, &handlers);
    peer = accept(listener, NULL, NULL);
    event_base_loop(base, EVLOOP_ONCE);
}

static void run_until_heard(void) {
    heard[0] = '\0';
    while (!heard[0])
        event_base_loop(base, EVLOOP_ONCE);
}

static void close_channel(void) {
    channel_close(&channel, false);
    ck_assert_uint_eq(reserve_used(), 0);
    close(peer);
    close(listener);
    event_base_free(base);
}

START_TEST(bytes_travel_both_ways_and_a_close_shows_before_the_loop_runs) {
    char bytes[8] = "";
    open_channel(false);
    ck_assert_int_eq(recv(peer, bytes, sizeof bytes - 1, 0), strlen("hello"));
    ck_assert_int_eq(send(peer, "back", 4, 0), 4);
    run_until_heard();
    ck_assert_str_eq(heard, "back");
    ck_assert(!channel_has_news(&channel));
    shutdown(peer, SHUT_WR);
    ck_assert_int_eq(poll(&(struct pollfd){channel.socket, POLLIN, 0}, 1, -1), 1);
    ck_assert(channel_has_news(&channel));
    run_until_heard();
    ck_assert_ptr_nonnull(strstr(heard, "closed the connection"));
    ck_assert_int_eq(failed_in, CHANNEL_OPEN);
    close_channel();
}
END_TEST

START_TEST(tls_is_charged_to_the_reserve_and_a_broken_handshake_never_opens) {
    open_channel(true);
    ck_assert_uint_ge(reserve_used(), 32 * KIB);
    shutdown(peer, SHUT_WR);
    run_until_heard();
    ck_assert_ptr_nonnull(strstr(heard, "cannot connect by TLS to peer"));
    ck_assert_int_eq(failed_in, CHANNEL_SHAKING_HANDS);
    close_channel();
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_test(tests, bytes_travel_both_ways_and_a_close_shows_before_the_loop_runs);
    tcase_add_test(tests, tls_is_charged_to_the_reserve_and_a_broken_handshake_never_opens);
}
