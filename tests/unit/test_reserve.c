/* The reserve's queue. */
#include "memory/reserve.h"
#include "suite.h"

enum { LIMIT = 100, BULK_LEAST = 40 };

static struct reserve_inbox inbox;
static struct reserve_claim claims[3];
static char order[8]; /* the claims that have been woken, as letters from 'a' */
static size_t woken;

static void ignore_announcement(UNUSED struct reserve_inbox *announced) {}

static void note_grant(struct reserve_claim *claim) {
    order[woken++] = (char)('a' + (claim - claims));
}

static void expect_woken(const char *expected) {
    reserve_deliver(&inbox);
    ck_assert_str_eq(order, expected);
}

static void set_up(void) {
    reserve_open_inbox(&inbox, ignore_announcement);
    reserve_set_limits(LIMIT, BULK_LEAST);
}

START_TEST(claims_are_granted_in_order_and_nobody_jumps_the_queue) {
    ck_assert(reserve_take(90, NULL));
    reserve_wait(&claims[0], 60, 0, note_grant);
    reserve_wait(&claims[1], 5, 0, note_grant);
    ck_assert(!reserve_take(1, NULL) && reserve_is_short());
    reserve_give_back(30);
    expect_woken("");
    reserve_give_back(30);
    expect_woken("ab");
    ck_assert(reserve_take(50, &claims[0]));
    reserve_end_claim(&claims[0]);
    reserve_end_claim(&claims[1]);
    ck_assert_uint_eq(reserve_used(), 80);
}
END_TEST

START_TEST(a_claim_that_ends_lets_the_next_go_whether_it_was_granted_or_not) {
    ck_assert(reserve_take(50, NULL));
    reserve_wait(&claims[0], 60, 0, note_grant);
    reserve_wait(&claims[1], 50, 0, note_grant);
    reserve_wait(&claims[2], 50, 0, note_grant);
    reserve_end_claim(&claims[0]);
    reserve_end_claim(&claims[1]);
    expect_woken("c");
    ck_assert_uint_eq(reserve_used(), 100);
}
END_TEST

START_TEST(charges_never_leave_less_than_the_least_for_bulk) {
    reserve_charge_standing(1000);
    ck_assert(!reserve_is_short());
    reserve_charge(1000);
    ck_assert(reserve_take(BULK_LEAST - 1, NULL) && reserve_take(1, NULL));
    ck_assert(!reserve_take(1, NULL));
}
END_TEST

START_TEST(requests_that_hold_all_the_memory_do_not_wait_for_each_other) {
    ck_assert(reserve_take(LIMIT, NULL));
    reserve_wait(&claims[0], 30, 50, note_grant);
    expect_woken("");
    reserve_wait(&claims[1], 30, 50, note_grant);
    expect_woken("a");
}
END_TEST

START_TEST(a_reply_goes_ahead_of_a_claim_that_parked_bulk_keeps_waiting) {
    ck_assert(reserve_take(LIMIT, NULL));
    reserve_wait(&claims[0], 30, 0, note_grant);
    reserve_wait_for_reply(&claims[1], 30, note_grant);
    reserve_wait_for_reply(&claims[2], 30, note_grant);
    expect_woken("");
    reserve_park(0, LIMIT);
    expect_woken("b");
    reserve_end_claim(&claims[1]);
    expect_woken("bc");
    reserve_end_claim(&claims[2]);
    reserve_park(LIMIT, 0);
    expect_woken("bc");
    reserve_give_back(LIMIT);
    expect_woken("bca");
}
END_TEST

START_TEST(a_reply_keeps_its_place_behind_a_claim_that_waits_for_other_bulk) {
    ck_assert(reserve_take(60, NULL));
    reserve_park(0, 10);
    reserve_wait(&claims[0], 60, 0, note_grant);
    reserve_wait_for_reply(&claims[1], 5, note_grant);
    expect_woken("");
    reserve_give_back(50);
    expect_woken("ab");
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, set_up, NULL);
    tcase_add_test(tests, claims_are_granted_in_order_and_nobody_jumps_the_queue);
    tcase_add_test(tests, a_claim_that_ends_lets_the_next_go_whether_it_was_granted_or_not);
    tcase_add_test(tests, charges_never_leave_less_than_the_least_for_bulk);
    tcase_add_test(tests, requests_that_hold_all_the_memory_do_not_wait_for_each_other);
    tcase_add_test(tests, a_reply_goes_ahead_of_a_claim_that_parked_bulk_keeps_waiting);
    tcase_add_test(tests, a_reply_keeps_its_place_behind_a_claim_that_waits_for_other_bulk);
}
