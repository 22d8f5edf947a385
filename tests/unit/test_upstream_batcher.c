/* The batcher's batches and retries, on a transport that only takes notes. */
#include "base/clock.h"
#include "suite.h"
#include "upstream/batcher.h"
#include "upstream/drivers.h"

enum { PENDING = -1, CANCELLED = -2 };

static struct event_base *base;
static struct cache_config config;
static struct transport transport;
static struct batcher batcher;
static struct batcher_connection *opened[8];
static size_t open_count;
static char sent[64]; /* each request's letter, a dot after each batch, and ? for a probe */
static bool closed_unnoticed;
static struct upstream_request requests[4];
static int outcomes[COUNT_OF(requests)];
static char cancel_when_done;

static void open_fake(struct batcher_connection *connection, const char *address UNUSED) {
    opened[open_count++] = connection;
}

static const char *add_fake(struct batcher_connection *connection UNUSED,
                            const struct upstream_request *request) {
    sent[strlen(sent)] = (char)('a' + (request - requests));
    return NULL;
}

static void flush_fake(struct batcher_connection *connection UNUSED) {
    sent[strlen(sent)] = '.';
}

static void close_fake(struct batcher_connection *connection UNUSED) {}

static bool looks_closed_fake(struct batcher_connection *connection UNUSED) {
    return closed_unnoticed;
}

static void probe_fake(struct batcher_connection *connection UNUSED) {
    sent[strlen(sent)] = '?';
}

static void cancel(char letter) {
    outcomes[letter - 'a'] = CANCELLED;
    batcher_cancel((struct upstream_client *)&batcher, &requests[letter - 'a']);
}

static void on_done(struct upstream_request *request, const struct upstream_reply *reply) {
    ck_assert_int_eq(outcomes[request - requests], PENDING);
    outcomes[request - requests] = (int)reply->status;
    if (cancel_when_done)
        cancel(cancel_when_done);
    cancel_when_done = 0;
}

static void turn(void) {
    event_base_loop(base, EVLOOP_NONBLOCK);
}

/* A capital letter is a write. */
static void submit(const char *letters) {
    for (; *letters; letters++) {
        int index = (*letters | ' ') - 'a';
        requests[index] = (struct upstream_request){
            .operation = *letters < 'a' ? UPSTREAM_WRITE : UPSTREAM_LOAD, .done = on_done};
        outcomes[index] = PENDING;
        ck_assert(batcher_submit((struct upstream_client *)&batcher, &requests[index]));
    }
    turn();
}

static void answer(size_t connection, int count) {
    struct upstream_reply reply = reply_of(UPSTREAM_OK, NULL);
    while (count--)
        batcher_answer(opened[connection], &reply);
    turn();
}

static void lose(size_t connection) {
    batcher_lost(opened[connection], "lost");
    turn();
}

/* Leaves one idle connection that has answered before. */
static void set_up(void) {
    base = event_base_new();
    config = (struct cache_config){.pool_size = 2};
    transport = (struct transport){.connection_size = sizeof(struct batcher_connection),
                                   .open = open_fake,
                                   .add = add_fake,
                                   .flush = flush_fake,
                                   .close = close_fake,
                                   .looks_closed = looks_closed_fake};
    closed_unnoticed = false;
    open_count = 0;
    ck_assert(batcher_init(&batcher, base, &config, &transport, NULL));
    submit("a");
    batcher_ready(opened[0]);
    answer(0, 1);
    memset(sent, 0, sizeof sent);
}

static void tear_down(void) {
    batcher_destroy(&batcher);
    event_base_free(base);
}

START_TEST(a_full_pool_gives_its_queue_to_the_first_connection_that_comes_free) {
    submit("a");
    submit("b");
    batcher_ready(opened[1]);
    submit("c");
    submit("d");
    ck_assert_str_eq(sent, "a.b.");
    answer(1, 1);
    ck_assert_str_eq(sent, "a.b.cd.");
    ck_assert_uint_eq(open_count, 2);
    answer(1, 2);
    answer(0, 1);
}
END_TEST

START_TEST(after_a_timeout_loads_go_out_again_and_writes_are_refused) {
    submit("abCd");
    cancel('a');
    ck_assert_int_eq(outcomes[2], PENDING);
    turn();
    ck_assert_int_eq(outcomes[2], UPSTREAM_REFUSED);
    batcher_ready(opened[1]);
    ck_assert_str_eq(sent, "abcd.bd.");
    answer(1, 2);
}
END_TEST

START_TEST(a_lost_load_is_repeated_once_and_a_write_never) {
    submit("aB");
    lose(0);
    batcher_ready(opened[1]);
    ck_assert_str_eq(sent, "ab.a.");
    lose(1);
    ck_assert_int_eq(outcomes[0], UPSTREAM_FAILED);
    ck_assert_int_eq(outcomes[1], UPSTREAM_FAILED);
    ck_assert_uint_eq(open_count, 2);
}
END_TEST

START_TEST(a_repeat_does_not_meet_another_old_connection) {
    submit("a");
    submit("b");
    batcher_ready(opened[1]);
    answer(1, 1);
    lose(0);
    ck_assert_uint_eq(open_count, 3);
    batcher_ready(opened[2]);
    answer(2, 1);
    ck_assert_int_eq(outcomes[0], UPSTREAM_OK);
}
END_TEST

START_TEST(a_failed_login_fails_the_whole_batch) {
    lose(0);
    submit("ab");
    lose(1);
    ck_assert_int_eq(outcomes[0], UPSTREAM_FAILED);
    ck_assert_int_eq(outcomes[1], UPSTREAM_FAILED);
}
END_TEST

START_TEST(a_connection_that_never_opens_goes_with_its_last_request) {
    lose(0);
    submit("ab");
    cancel('a');
    ck_assert_uint_eq(batcher.connection_count, 1);
    cancel('b');
    ck_assert_uint_eq(batcher.connection_count, 0);
}
END_TEST

START_TEST(a_callback_may_cancel_a_neighbour) {
    submit("abc");
    cancel_when_done = 'b';
    answer(0, 1);
    batcher_ready(opened[1]);
    answer(1, 1);
    ck_assert_str_eq(sent, "abc.c.");
    ck_assert_int_eq(outcomes[1], CANCELLED);
    ck_assert_int_eq(outcomes[2], UPSTREAM_OK);
}
END_TEST

START_TEST(a_write_avoids_a_connection_that_the_kernel_knows_is_closed) {
    closed_unnoticed = true;
    submit("A");
    ck_assert_str_eq(sent, "");
    batcher_ready(opened[1]);
    answer(1, 1);
    ck_assert_int_eq(outcomes[0], UPSTREAM_OK);
}
END_TEST

static bool only_b_is_unsent(const struct batcher_connection *connection,
                             const struct upstream_request *request) {
    return request == batcher_following(connection, batcher_expected(connection));
}

START_TEST(a_write_that_its_transport_vouches_for_goes_out_again) {
    transport.may_repeat = only_b_is_unsent;
    submit("ABC");
    lose(0);
    batcher_ready(opened[1]);
    answer(1, 1);
    ck_assert_str_eq(sent, "abc.b.");
    ck_assert_int_eq(outcomes[0], UPSTREAM_FAILED);
    ck_assert_int_eq(outcomes[1], UPSTREAM_OK);
}
END_TEST

static void stand_idle(void) {
    transport.probe = probe_fake;
    clock_advance(PROBE_AFTER_MILLISECONDS);
}

START_TEST(only_a_batch_with_a_write_waits_for_a_probe) {
    stand_idle();
    submit("a");
    answer(0, 1);
    stand_idle();
    submit("aB");
    ck_assert_str_eq(sent, "a.?");
    batcher_ready(opened[0]);
    answer(0, 2);
    ck_assert_str_eq(sent, "a.?ab.");
}
END_TEST

START_TEST(a_failed_probe_costs_no_request_and_keeps_their_order) {
    stand_idle();
    submit("AbC");
    lose(0);
    batcher_ready(opened[1]);
    ck_assert_str_eq(sent, "?abc.");
    answer(1, 3);
    for (size_t i = 0; i < 3; i++)
        ck_assert_int_eq(outcomes[i], UPSTREAM_OK);
}
END_TEST

START_TEST(a_timeout_during_a_probe_spares_the_writes_that_were_not_sent) {
    stand_idle();
    submit("AB");
    cancel('a');
    turn();
    batcher_ready(opened[1]);
    answer(1, 1);
    ck_assert_str_eq(sent, "?b.");
    ck_assert_int_eq(outcomes[1], UPSTREAM_OK);
}
END_TEST

START_TEST(a_postponed_reply_is_delivered_after_the_rest_of_its_batch) {
    struct upstream_reply kept = reply_of(UPSTREAM_NOT_FOUND, NULL);
    submit("ab");
    batcher_postpone(opened[0], &kept);
    ck_assert(!batcher_expects_follow_up(opened[0]));
    answer(0, 1);
    ck_assert_int_eq(outcomes[0], PENDING);
    ck_assert(batcher_expects_follow_up(opened[0]));
    answer(0, 1);
    ck_assert_int_eq(outcomes[0], UPSTREAM_NOT_FOUND);
}
END_TEST

START_TEST(a_postponed_load_starts_over_when_its_connection_is_lost) {
    struct upstream_reply kept = reply_of(UPSTREAM_NOT_FOUND, NULL);
    kept.value = blob_copy("v", 1);
    submit("a");
    batcher_postpone(opened[0], &kept);
    blob_release(kept.value);
    lose(0);
    ck_assert_uint_eq(reserve_used(), 0);
    batcher_ready(opened[1]);
    answer(1, 1);
    ck_assert_int_eq(outcomes[0], UPSTREAM_OK);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_full_pool_gives_its_queue_to_the_first_connection_that_comes_free);
    tcase_add_test(tests, after_a_timeout_loads_go_out_again_and_writes_are_refused);
    tcase_add_test(tests, a_lost_load_is_repeated_once_and_a_write_never);
    tcase_add_test(tests, a_repeat_does_not_meet_another_old_connection);
    tcase_add_test(tests, a_failed_login_fails_the_whole_batch);
    tcase_add_test(tests, a_connection_that_never_opens_goes_with_its_last_request);
    tcase_add_test(tests, a_callback_may_cancel_a_neighbour);
    tcase_add_test(tests, a_write_avoids_a_connection_that_the_kernel_knows_is_closed);
    tcase_add_test(tests, a_write_that_its_transport_vouches_for_goes_out_again);
    tcase_add_test(tests, only_a_batch_with_a_write_waits_for_a_probe);
    tcase_add_test(tests, a_failed_probe_costs_no_request_and_keeps_their_order);
    tcase_add_test(tests, a_timeout_during_a_probe_spares_the_writes_that_were_not_sent);
    tcase_add_test(tests, a_postponed_reply_is_delivered_after_the_rest_of_its_batch);
    tcase_add_test(tests, a_postponed_load_starts_over_when_its_connection_is_lost);
}
