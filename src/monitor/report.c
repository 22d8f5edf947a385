#include "monitor/report.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <sys/resource.h>
#include <unistd.h>

#include "base/log.h"
#include "loader/follower.h"
#include "loader/source.h"
#include "memory/allocator.h"
#include "memory/reserve.h"

enum { FIELD_MAX = 256 };

void report_text(struct report *report, const char *name, const char *format, ...) {
    char full_name[FIELD_MAX];
    char value[FIELD_MAX];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(value, sizeof value, format, arguments);
    va_end(arguments);
    snprintf(full_name, sizeof full_name, "%s%s", report->prefix ? report->prefix : "", name);
    report->add(report, full_name, value);
}

void report_number(struct report *report, const char *name, uint64_t value) {
    report_text(report, name, "%" PRIu64, value);
}

static void report_hit_rate(struct report *report, uint64_t hits, uint64_t misses) {
    report_number(report, "cmd_get", hits + misses);
    report_text(report, "hit_rate", "%.4f", hits ? (double)hits / (double)(hits + misses) : 0.0);
}

static void report_compression_ratio(struct report *report, const uint64_t *counts) {
    report_text(
        report, "compression_ratio", "%.2f",
        cache_compression_ratio(counts[COUNT_COMPRESSED_BYTES], counts[COUNT_COMPRESSION_SAVED]));
}

static uint64_t seconds_since(const struct report *report, int64_t moment) {
    return (uint64_t)max_i64(report->now - moment, 0) / 1000;
}

static void report_process(struct report *report) {
    const struct monitor *monitor = report->monitor;
    struct rusage usage;
    getrusage(RUSAGE_SELF, &usage);
    report_number(report, "pid", (uint64_t)getpid());
    report_number(report, "uptime", seconds_since(report, monitor->started));
    report_number(report, "time", (uint64_t)clock_wall() / 1000);
    report_text(report, "version", MEMCACHED_VERSION);
    report_text(report, "larder_version", LARDER_VERSION);
    report_text(report, "libevent", "%s", event_get_version());
    report_number(report, "pointer_size", 8 * sizeof(void *));
    report_text(report, "rusage_user", "%ld.%06ld", (long)usage.ru_utime.tv_sec,
                (long)usage.ru_utime.tv_usec);
    report_text(report, "rusage_system", "%ld.%06ld", (long)usage.ru_stime.tv_sec,
                (long)usage.ru_stime.tv_usec);
    report_number(report, "threads", monitor->catalog->config->threads);
    report_number(report, "io_uring_threads", monitor->io_uring_workers);
}

static void report_server(struct report *report) {
    const struct monitor *monitor = report->monitor;
    const struct config *config = monitor->catalog->config;
    report_number(report, "max_connections", config->max_connections);
    report_number(report, "curr_connections", monitor->connections);
    report_number(report, "connection_structures", monitor->connections);
    report_number(report, "accepting_conns", monitor->accepting);
    report_number(report, "log_watchers", monitor->watch->count);
    report_number(report, "followers", monitor->catalog->changes.readers);
    for (unsigned i = 0; i < SERVER_COUNTER_NAMES; i++) {
        if ((i == SERVER_SSL_HANDSHAKE_ERRORS && !config->tls.enabled) ||
            (i == SERVER_SSL_NEW_SESSIONS && !config->tls.session_cache))
            continue;
        report_number(report, server_counter_info[i].name,
                      counters_since_reset(&monitor->counters, i));
    }
    if (config->tls.enabled)
        report_number(report, "time_since_server_cert_refresh",
                      seconds_since(report, monitor->certificates_loaded_at));
}

/* Fields for work that larder never does, which dashboards expect all the same. */
static void report_zeroes(struct report *report) {
    static const char *const names[] = {
        "get_flushed",       "evicted_active",      "direct_reclaims",    "lrutail_reflocked",
        "hash_is_expanding", "lru_crawler_running", "lru_crawler_starts", "crawler_items_checked",
        "crawler_reclaimed", "slabs_moved"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        report_number(report, names[i], 0);
}

static void report_memory(struct report *report) {
    struct catalog *catalog = report->monitor->catalog;
    struct store_usage usage = catalog_usage(catalog, report->now);
    report_number(report, "limit_maxbytes", catalog->limits.memory);
    report_number(report, "bytes", usage.bytes);
    report_number(report, "curr_items", usage.items);
    report_number(report, "evictions", catalog_total(catalog, COUNT_REMOVED_SIZE));
    report_number(report, "reclaimed", catalog_total(catalog, COUNT_REMOVED_EXPIRED));
    report_number(report, "hash_bytes", usage.index_bytes);
    report_number(report, "hash_power_level", 64 - (uint64_t)__builtin_clzll(usage.index_slots));
    report_number(report, "moves_to_cold", usage.demotions);
    report_number(report, "moves_to_warm", usage.promotions);
    report_number(report, "moves_within_lru", usage.rotations);
    report_number(report, "cleaned_blocks", usage.cleaned_blocks);
    report_number(report, "store_bytes", usage.charged);
    report_number(report, "buffer_bytes", reserve_used_exactly());
    report_number(report, "purge_records", purges_status(&catalog->purges).records);
    report_number(report, "memory_waits", reserve_waits());
    if (allocator_resident())
        report_number(report, "resident_bytes", allocator_resident());
}

/* collectd reads only the first 4 KiB, so the fields that memcached has too come early. */
void report_general(struct report *report) {
    const struct catalog *catalog = report->monitor->catalog;
    uint64_t totals[CACHE_COUNTER_NAMES];
    for (unsigned i = 0; i < CACHE_COUNTER_NAMES; i++)
        totals[i] = catalog_total(catalog, i);
    report_process(report);
    report_server(report);
    report_hit_rate(report, totals[COUNT_GET_HITS], totals[COUNT_GET_MISSES]);
    report_number(report, "cmd_touch", totals[COUNT_TOUCH_HITS] + totals[COUNT_TOUCH_MISSES]);
    report_memory(report);
    report_zeroes(report);
    for (unsigned i = 0; i < CACHE_COUNTER_NAMES; i++)
        if (cache_counter_info[i].kind == COUNTER_TOTAL)
            report_number(report, cache_counter_info[i].name, totals[i]);
    for (unsigned i = COUNT_COMPRESSED_ITEMS; i <= COUNT_DICTIONARIES; i++)
        report_number(report, cache_counter_info[i].name, totals[i]);
    report_compression_ratio(report, totals);
    report_flash(report);
}

static void add_setting(void *context, const char *name, const char *value) {
    struct report *report = context;
    report->add(report, name, value);
}

void report_settings(struct report *report) {
    const struct monitor *monitor = report->monitor;
    report_number(report, "maxbytes", monitor->catalog->limits.memory);
    report_number(report, "verbosity", log_verbosity());
    report_text(report, "detail_enabled", monitor->detail->enabled ? "yes" : "no");
    report_text(report, "lru_crawler", monitor->crawler_enabled ? "yes" : "no");
    report_text(report, "lru_maintainer_thread", "no");
    report_number(report, "lru_crawler_sleep", 0);
    report_number(report, "lru_crawler_tocrawl", 0);
    config_each_setting(monitor->catalog->config, add_setting, report);
    report_flash_settings(report);
}

static void report_upstream(struct report *report, const struct cache *cache) {
    static const unsigned percentiles[] = {50, 90, 99};
    for (size_t i = 0; i < COUNT_OF(percentiles); i++) {
        char name[FIELD_MAX];
        snprintf(name, sizeof name, "load_time_p%u_us", percentiles[i]);
        report_number(report, name, cache_load_time_percentile(cache, percentiles[i]));
    }
    if (!cache->source)
        return;
    struct source_status status = source_status(cache->source);
    report_text(report, "upstream", "%s", cache->source->driver->scheme);
    report_text(report, "breaker", "%s", source_breaker_name(status.breaker));
    report_number(report, "loads_in_flight", status.in_flight);
    report_number(report, "loads_queued", status.queued);
}

static void report_follower(struct report *report, struct follower *follower) {
    struct follower_status status = follower_status(follower, report->now);
    report_text(report, "follow", "%s", status.source);
    report_text(report, "follow_state", "%s", status.following ? "following" : "cut_off");
    report_number(report, "follow_silence_ms", (uint64_t)status.silence);
    if (status.following)
        return;
    /* The cause may quote the source, which must not be able to end the line. */
    for (char *at = status.cause.text; *at; at++)
        if (*at < ' ' || *at > '~')
            *at = '?';
    report_text(report, "follow_error", "%s", status.cause.text);
}

static void report_cache(struct report *report, const struct cache *cache) {
    uint64_t counts[CACHE_COUNTER_NAMES];
    for (unsigned i = 0; i < CACHE_COUNTER_NAMES; i++) {
        counts[i] = counters_since_reset(&cache->counters, i);
        report_number(report, cache_counter_info[i].name, counts[i]);
    }
    report_hit_rate(report, counts[COUNT_GET_HITS], counts[COUNT_GET_MISSES]);
    report_compression_ratio(report, counts);
    report_number(report, "evictions", counts[COUNT_REMOVED_SIZE]);
    report_number(report, "limit_maxbytes",
                  store_leased(cache->store) + (uint64_t)store_spare(cache->store));
    report_upstream(report, cache);
    if (cache->follower)
        report_follower(report, cache->follower);
}

void report_caches(struct report *report) {
    const struct catalog *catalog = report->monitor->catalog;
    for (size_t i = 0; i < catalog->routes.count; i++) {
        char prefix[FIELD_MAX];
        snprintf(prefix, sizeof prefix, "%s:", catalog->routes.caches[i]->name);
        report->prefix = prefix;
        report_cache(report, catalog->routes.caches[i]);
    }
    report->prefix = NULL;
}

static void report_peer(void *context, const struct peer *peer) {
    static const char *const states[] = {"conn_listening", "conn_waiting",    "conn_nread",
                                         "conn_mwrite",    "conn_io_pending", "conn_watch"};
    struct report *report = context;
    char prefix[FIELD_MAX];
    char host[INET6_ADDRSTRLEN];
    unsigned port = peer_host(peer, host);
    uint8_t state = LOAD_RELAXED(&peer->state);
    snprintf(prefix, sizeof prefix, "%d:", peer->descriptor);
    report->prefix = prefix;
    if (!port)
        report_text(report, "addr", "%s", peer->listener);
    else
        report_text(report, "addr",
                    peer->address.any.sa_family == AF_INET6 ? "tcp6:[%s]:%u" : "tcp:%s:%u", host,
                    port);
    if (state != PEER_LISTENING)
        report_text(report, "listen_addr", "%s", peer->listener);
    report_text(report, "state", "%s", states[state]);
    report_number(report, "secs_since_last_cmd",
                  seconds_since(report, LOAD_RELAXED(&peer->active_at)));
    report->prefix = NULL;
}

void report_connections(struct report *report) {
    connection_list_each(&report->monitor->peers, report_peer, report);
}

static void report_hot_key(void *context, struct text key, double per_second) {
    struct report *report = context;
    char word[TEXT_PERCENT_SIZE(KEY_MAX)];
    char rate[FIELD_MAX];
    snprintf(rate, sizeof rate, "%.1f", per_second);
    report->add(report, text_as_word(word, key), rate);
}

void report_hotkeys(struct report *report) {
    hotkeys_each(report->monitor->hotkeys, report->now, report_hot_key, report);
}

void report_sizing(struct report *report) {
    static const char *const names[SIZING_SIZES] = {"hit_rate_at_0.25x", "hit_rate_at_0.5x",
                                                    "hit_rate_at_1x", "hit_rate_at_2x",
                                                    "hit_rate_at_4x"};
    double rates[SIZING_SIZES] = {0};
    uint64_t sampled_reads = 0;
    bool enough = sizing_estimate(&report->monitor->sizing, monitor_reads(report->monitor), rates,
                                  &sampled_reads);
    for (size_t i = 0; enough && i < SIZING_SIZES; i++)
        report_text(report, names[i], "%.4f", rates[i]);
    report_number(report, "sampled_reads", sampled_reads);
}
