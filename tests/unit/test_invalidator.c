/* Notices that cannot take effect at once, and the heartbeats that have to wait for them. */
#include <stdio.h>

#include "catalog/reconfigure.h"
#include "catalog/upkeep.h"
#include "catalog/validity.h"
#include "loader/invalidator.h"
#include "suite.h"

enum { ENTRIES = 5000 };

static struct config *config;
static struct catalog *catalog;
static struct loader *loader;
static struct cache *cache;
static struct invalidator invalidator;
static struct change_reader reader;

static struct probe probe_for(char key[32], unsigned number) {
    snprintf(key, 32, "k%u", number);
    return store_probe(cache->store, text_of(key));
}

static bool is_held(unsigned number) {
    char key[32];
    struct entry entry;
    epoch_enter();
    struct probe probe = probe_for(key, number);
    bool held = store_read(&probe, clock_now(), false, &entry) == LOOKUP_FOUND;
    epoch_leave();
    return held;
}

static void put(unsigned number) {
    char key[32];
    struct transaction transaction;
    struct entry entry = {.value = value_plain(text_of("v"), NULL),
                          .deadline = CLOCK_NEVER,
                          .stamp = purges_stamp(&catalog->purges, clock_now())};
    epoch_enter();
    struct probe probe = probe_for(key, number);
    store_begin(&transaction, &probe, clock_now());
    ck_assert(store_put(&transaction, &entry, PUT_WRITE));
    store_end(&transaction);
    epoch_leave();
}

static void set_up(void) {
    struct error error;
    struct feed_plan plan;
    config = config_parse(text_of("[server]\nmemory = 8m\n[cache default]\ntags = tag-{key}\n"
                                  "follow = memcached://127.0.0.1:1\nfollow_timeout = 1h\n"),
                          (char *const[]){NULL}, &error);
    ck_assert(config && feed_prepare(&config->caches[0], &plan, &error));
    catalog = catalog_create(config, clock_now(), &error);
    loader = loader_create(catalog, &error);
    cache = catalog->caches[0];
    invalidator_init(&invalidator, loader, cache, cache->config, plan);
    ck_assert(change_log_join(&catalog->changes, &reader));
    for (unsigned i = 0; i < ENTRIES; i++)
        put(i);
}

static void tear_down(void) {
    invalidator_destroy(&invalidator);
    loader_destroy(loader);
    catalog_destroy(catalog);
    config_release(config);
}

static void hear_prefix(const char *prefix) {
    invalidator_apply(&invalidator,
                      &(struct notice){.kind = NOTICE_PREFIX, .text = text_of(prefix)});
}

static bool has_passed_on(const char *expected) {
    char buffer[2 * NOTICE_LINE_MAX];
    return text_is(change_log_read(&catalog->changes, &reader, buffer, sizeof buffer), expected);
}

START_TEST(a_heartbeat_and_the_followers_wait_for_the_scans_before_them) {
    hear_prefix("k1");
    invalidator_heard(&invalidator, 100);
    ck_assert(cache->heard_at == 0 && has_passed_on(""));
    while (cache->heard_at == 0)
        invalidator_work(&invalidator);
    ck_assert(!is_held(1) && !is_held(1999) && is_held(2) && has_passed_on("prefix k1\n"));

    hear_prefix("k2");
    invalidator_work(&invalidator);
    hear_prefix("k3");
    invalidator_heard(&invalidator, 200);
    while (cache->heard_at == 100)
        invalidator_work(&invalidator);
    ck_assert(!is_held(2) && !is_held(3999) && is_held(4));
    ck_assert(has_passed_on("prefix k2\nprefix k3\n") && !invalidator_has_chores(&invalidator));
}
END_TEST

START_TEST(a_tag_waits_for_room_in_the_table_of_purges) {
    for (uint64_t hash = 1; catalog_purge_tag(catalog, NULL, hash); hash++) {
    }
    invalidator_apply(&invalidator,
                      &(struct notice){.kind = NOTICE_TAG, .tag = tag_hash(text_of("tag-k1"))});
    invalidator_heard(&invalidator, 100);
    ck_assert(!invalidator_work(&invalidator));
    ck_assert(cache->heard_at == 0 && is_held(1) && has_passed_on(""));
    while (cache->heard_at == 0) {
        catalog_upkeep(catalog, clock_now());
        invalidator_work(&invalidator);
    }
    ck_assert(!is_held(1) && is_held(2));
}
END_TEST

START_TEST(too_many_chores_become_one_purge_of_everything) {
    for (unsigned i = 0; i < 4096; i++)
        hear_prefix("k1");
    ck_assert(is_held(2));
    hear_prefix("k1");
    ck_assert(!is_held(2) && has_passed_on("all\n") && !invalidator_has_chores(&invalidator));
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, a_heartbeat_and_the_followers_wait_for_the_scans_before_them);
    tcase_add_test(tests, a_tag_waits_for_room_in_the_table_of_purges);
    tcase_add_test(tests, too_many_chores_become_one_purge_of_everything);
}
