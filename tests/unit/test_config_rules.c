#include <stdio.h>
#include <unistd.h>

#include "config_support.h"
#include "suite.h"

#define CACHE_A "[cache a]\nprefix = a:\n"
#define CACHE_B "[cache b]\nprefix = b:\n"
#define PATTERN "[cache p]\npattern = "
#define UPSTREAM "upstream = redis://host\n"

START_TEST(the_default_cache_comes_first_and_has_the_loaders_defaults) {
    const struct config *config =
        LOADED(.flags = WORDS("--upstream", "http://host/{key}"), .file = CACHE_A);
    const struct cache_config *cache = &config->caches[0];
    ck_assert_uint_eq(config->cache_count, 2);
    ck_assert_str_eq(cache->name, "default");
    ck_assert_str_eq(cache->prefix, "");
    ck_assert_str_eq(cache->upstream, "http://host/{key}");
    ck_assert_ptr_null(config->caches[1].upstream);
    ck_assert(!cache->own_store);
    ck_assert_int_eq(cache->load_timeout, 5000);
    ck_assert_int_eq(cache->load_wait, 5000);
    ck_assert_uint_eq(cache->max_loads, 256);
    ck_assert_uint_eq(cache->max_queued_loads, 16384);
    ck_assert_uint_eq(cache->max_load_size, 8 * MIB);
    ck_assert_uint_eq(cache->breaker_failures, 20);
    ck_assert_int_eq(cache->breaker_cooldown, 1000);
    ck_assert(cache->delete_through);
    ck_assert_int_eq(cache->max_connection_age, 300000);
    ck_assert_uint_eq(cache->max_redirects, 0);
}
END_TEST

START_TEST(deletes_connections_and_redirects_are_set_for_each_cache) {
    const struct config *config =
        LOADED(.file = CACHE_A UPSTREAM "write_through = yes\ndelete_through = no\n"
                                        "max_connection_age = 0\nmax_redirects = 20");
    ck_assert(!config->caches[1].delete_through);
    ck_assert_int_eq(config->caches[1].max_connection_age, 0);
    ck_assert_uint_eq(config->caches[1].max_redirects, 20);
}
END_TEST

START_TEST(min_age_is_inherited_and_gives_a_cache_that_sets_it_a_store) {
    ck_assert_int_eq(LOADED(.file = "[server]")->store.min_age, 60000);
    ck_assert_int_eq(RELOADED(.file = "[server]\nmin_age = 0")->store.min_age, 0);
    const struct config *config = LOADED(.variables = WORDS("LARDER_MIN_AGE=2m"),
                                         .file = CACHE_A "min_age = 0\n" CACHE_B "policy = lru");
    ck_assert(config->caches[1].own_store);
    ck_assert_int_eq(config->caches[1].store.min_age, 0);
    ck_assert_int_eq(config->caches[2].store.min_age, 120000);
    ck_assert_int_eq(LOADED(.flags = WORDS("--min-age=5s"))->store.min_age, 5000);
}
END_TEST

START_TEST(unset_limits_follow_the_ones_they_depend_on) {
    const struct config *config =
        LOADED(.flags = WORDS("-I16m"), .file = CACHE_A UPSTREAM
                                        "load_timeout = 2s\n" CACHE_B UPSTREAM
                                        "load_wait = 0.1ms\nmax_load_size = 2k");
    ck_assert_int_eq(config->caches[1].load_wait, 2000);
    ck_assert_uint_eq(config->caches[1].max_load_size, 16 * MIB);
    ck_assert_int_eq(config->caches[2].load_wait, 1);
    ck_assert_uint_eq(config->caches[2].max_load_size, 2 * KIB);
}
END_TEST

START_TEST(a_store_of_its_own_inherits_the_policy_and_max_items_but_not_memory) {
    const struct config *config =
        LOADED(.flags = WORDS("--policy=lru", "--max-items=5"),
               .file = CACHE_A "retention = soft\n" CACHE_B "policy = tinylfu\nmemory = 25%");
    const struct cache_config *caches = config->caches;
    ck_assert(!caches[0].own_store && caches[1].own_store && caches[2].own_store);
    ck_assert_int_eq(caches[1].store.policy, CONFIG_POLICY_LRU);
    ck_assert_uint_eq(caches[1].store.memory, 0);
    ck_assert_uint_eq(caches[1].store.max_items, 5);
    ck_assert_int_eq(caches[2].store.policy, CONFIG_POLICY_TINYLFU);
    ck_assert_uint_eq(caches[2].store.memory, 16 * MIB);
}
END_TEST

START_TEST(memory_limits_may_take_everything_only_if_every_cache_has_one) {
    ck_assert_uint_eq(LOADED(.file = CACHE_A "memory = 63m")->caches[1].store.memory, 63 * MIB);
    REFUSED(":3: memory: the caches' shares come to 64m of the server's 64m, and must leave 1m",
            .file = CACHE_A "memory = 64m");
    const struct config *config = LOADED(.file = CACHE_A "memory=50%\n[cache default]\nmemory=50%");
    ck_assert_uint_eq(config->caches[0].store.memory, 32 * MIB);
    REFUSED("must leave 14m for values",
            .file = "[server]\nmax_item_size=8m\n" CACHE_A "memory=51m");
    REFUSED("come to 65m", .file = CACHE_A "memory=33m\n[cache default]\nmemory=50%");
}
END_TEST

static const struct {
    const char *file, *cause;
} conflicts[] = {
    {"\n[cache a]\n", ":2: [cache a] needs a prefix"},
    {"[cache default]\nprefix = a", ":2: prefix: the default cache"},
    {CACHE_A "[cache b]\nprefix = a:", ":4: prefix: is the same as that of [cache a]"},
    {"[cache a]\nprefix = a:; mine", ":2: prefix: holds a blank"},
    {"[cache default]\npattern = a{id}", ":2: pattern: the default cache"},
    {CACHE_A "pattern = b{id}", ":3: pattern: takes the place of prefix, and [cache a] has both"},
    {CACHE_A PATTERN "a:{name}", ":4: pattern: matches the same keys as [cache a]"},
    {PATTERN "a:{id}\n" CACHE_A, ":4: prefix: matches the same keys as [cache p]"},
    {PATTERN "{a}:{b}\n[cache q]\npattern = {b}:{c}", ":4: pattern: matches the same keys"},
    {PATTERN "a: {id}", ":2: pattern: holds a blank"},
    {PATTERN "a:*", ":2: pattern: needs a part"},
    {PATTERN "{id}", ":2: pattern: needs some literal text"},
    {PATTERN "a:{id", ":2: pattern: braces must hold a part's name"},
    {PATTERN "a:id}", ":2: pattern: braces must hold"},
    {PATTERN "a:{}", ":2: pattern: braces must hold"},
    {PATTERN "a:{{id}}", ":2: pattern: braces must hold"},
    {PATTERN "a:{user-id}", ":2: pattern: braces must hold"},
    {PATTERN "a:{x}{y}", ":2: pattern: needs text between {y} and the part before it"},
    {PATTERN "{x}:{x}", ":2: pattern: two parts are named {x}"},
    {PATTERN "a:{key}", ":2: pattern: {key} stands for the whole key"},
    {CACHE_A "delete_through = no", ":3: delete_through: needs an upstream"},
    {CACHE_A "max_connection_age = 1m", ":3: max_connection_age: needs an upstream"},
    {CACHE_A "max_redirects = 1", ":3: max_redirects: needs an upstream"},
    {CACHE_A UPSTREAM "max_redirects = 21", ":4: max_redirects: "},
    {CACHE_A UPSTREAM "max_connection_age = 300", ":4: max_connection_age: "},
    {"[server]\nmin_age = 60", ":2: min_age: "},
    {CACHE_A "min_age = 46d", ":3: min_age: "},
    {CACHE_A "negative_ttl = 1s", ":3: negative_ttl: needs an upstream"},
    {CACHE_A UPSTREAM "load_wait = 6s", ":4: load_wait: must be at most load_timeout, which is 5s"},
    {CACHE_A "retention = soft\npolicy = none", ":3: retention: soft gives entries up"},
    {"-M\n" CACHE_A "retention = soft", ":4: retention: soft gives entries up"},
    {CACHE_A "memory = 1%", ":3: memory: that share of 64m is less than 1m"},
    {CACHE_A "segments = 6", ":3: segments: must be a power of two"},
    {"[server]\nmax_item_size = 2m\nmemory = 3m", ":2: max_item_size: must be at most half"},
};

START_TEST(settings_that_conflict_are_refused_at_their_line) {
    REFUSED(conflicts[_i].cause, .file = conflicts[_i].file);
}
END_TEST

START_TEST(a_refresh_that_cannot_happen_is_noticed) {
    const struct config *config =
        LOADED(.file = CACHE_A UPSTREAM "refresh_after_write = 1h\nexpire_after_write = 1m");
    ck_assert_uint_eq(config_notices_with(config, "refresh_after_write has no effect"), 1);
}
END_TEST

START_TEST(caches_are_limited_in_number_and_length_of_name) {
    static char file[CACHES_MAX * 96];
    char *end = file;
    for (int i = 1; i < CACHES_MAX; i++)
        end += sprintf(end, "[cache %064d]\nprefix = %d:\n", i, i);
    ck_assert_uint_eq(LOADED(.file = file)->cache_count, CACHES_MAX);
    sprintf(end, "[cache more]");
    REFUSED("more than 1024 caches", .file = file);
    sprintf(file, "[cache %065d]", 1);
    REFUSED("a cache's name is 1 to 64", .file = file);
}
END_TEST

START_TEST(caches_are_equal_only_in_every_setting) {
    static const char *const others[] = {"header = A: 2", "header = A: 1\nheader = A: 1",
                                         "header = A: 1\nflags = 1", "header = A: 1\nquery = q",
                                         "header = A: 1\nmax_items = 0"};
    const char *file = CACHE_A UPSTREAM "header = A: 1";
    struct config *first = config_retain((struct config *)LOADED(.file = file));
    ck_assert(config_cache_equal(&first->caches[1], &LOADED(.file = file)->caches[1]));
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        char other[256];
        snprintf(other, sizeof other, CACHE_A UPSTREAM "%s", others[i]);
        ck_assert(!config_cache_equal(&first->caches[1], &LOADED(.file = other)->caches[1]));
    }
    config_release(first);
}
END_TEST

START_TEST(a_reload_changes_limits_and_keeps_listeners) {
    LOADED(.file = "[server]\nlisten = a, b\nuser = old\n");
    const struct config *config =
        RELOADED(.file = "[server]\nlisten = c\nthreads = 9\nadmin = d:1\nmemory = 8m\n"
                         "flush_enabled = no\n" CACHE_A);
    ck_assert_uint_eq(config->store.memory, 8 * MIB);
    ck_assert(!config->flush_enabled);
    ck_assert_uint_eq(config->cache_count, 2);
    ck_assert_str_eq(config_setting(config, "inter"), "a,b");
    ck_assert_uint_eq(config->threads, 4);
    ck_assert_str_eq(config->user, "old");
    ck_assert_ptr_null(config->admin);
    ck_assert_uint_eq(config->notices.count, 4);
    ck_assert_uint_eq(config_notices_with(config, "threads keeps its value until a restart"), 1);
}
END_TEST

START_TEST(a_reload_moves_credentials_but_never_turns_them_off_or_on) {
    LOADED(.file = "-Y /old -Z -o ssl_chain_cert=/old");
    ck_assert_uint_eq(RELOADED(.file = "-Y /new -Z -o ssl_chain_cert=/new")->notices.count, 0);
    const struct config *config = RELOADED(.file = "[server]");
    ck_assert_str_eq(config->auth_file, "/new");
    ck_assert_int_eq(config->protocol, BINDING_ASCII);
    ck_assert(config->tls.enabled);
    ck_assert_str_eq(config->tls.chain_cert, "/new");

    LOADED(.file = "-S --sasl-file /old");
    config = RELOADED(.file = "-Y /new");
    ck_assert(config->sasl && !config->auth_file);
    ck_assert_str_eq(config->sasl_file, "/old");
}
END_TEST

START_TEST(relative_paths_survive_a_change_of_directory) {
    const char *const *flags = WORDS("-P", "pid");
    LOADED(.flags = flags, .file = "[server]\nauth_file = old");
    ck_assert_int_eq(chdir("/"), 0);
    const struct config *config = RELOADED(.flags = flags, .file = "[server]\nauth_file = new");
    ck_assert_str_eq(config->file, scratch_path("etc/larder.conf"));
    ck_assert_str_eq(config->auth_file, scratch_path("etc/new"));
    ck_assert_str_eq(config->pid_file, scratch_path("pid"));
    ck_assert_uint_eq(config->notices.count, 0);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, scratch_enter, scratch_leave);
    tcase_add_loop_test(tests, settings_that_conflict_are_refused_at_their_line, 0,
                        COUNT_OF(conflicts));
    tcase_add_test(tests, the_default_cache_comes_first_and_has_the_loaders_defaults);
    tcase_add_test(tests, deletes_connections_and_redirects_are_set_for_each_cache);
    tcase_add_test(tests, min_age_is_inherited_and_gives_a_cache_that_sets_it_a_store);
    tcase_add_test(tests, unset_limits_follow_the_ones_they_depend_on);
    tcase_add_test(tests, a_store_of_its_own_inherits_the_policy_and_max_items_but_not_memory);
    tcase_add_test(tests, memory_limits_may_take_everything_only_if_every_cache_has_one);
    tcase_add_test(tests, a_refresh_that_cannot_happen_is_noticed);
    tcase_add_test(tests, caches_are_limited_in_number_and_length_of_name);
    tcase_add_test(tests, caches_are_equal_only_in_every_setting);
    tcase_add_test(tests, a_reload_changes_limits_and_keeps_listeners);
    tcase_add_test(tests, a_reload_moves_credentials_but_never_turns_them_off_or_on);
    tcase_add_test(tests, relative_paths_survive_a_change_of_directory);
}
