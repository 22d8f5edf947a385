/* Cache names go into labels as they are: the configuration allows nothing that needs escaping. */
#include "admin/metrics.h"

#include <inttypes.h>
#include <stdio.h>

#include "loader/follower.h"
#include "loader/source.h"
#include "memory/allocator.h"
#include "memory/reserve.h"

enum { NAME_MAX_LENGTH = 96, HELP_MAX = 160, MICROSECONDS = 1000000 };

/* The samples that share a name. */
struct family {
    struct body *body;
    char name[NAME_MAX_LENGTH];
    bool in_microseconds; /* Prometheus wants seconds */
};

static void describe(struct body *body, const char *name, const char *type, const char *help) {
    body_print(body, "# HELP larder_%s %s.\n# TYPE larder_%s %s\n", name, help, name, type);
}

static struct family begin_family(struct body *body, const struct counter_info *info) {
    size_t length = strlen(info->name);
    bool timed = length > 3 && strcmp(info->name + length - 3, "_us") == 0;
    bool total = info->kind == COUNTER_TOTAL;
    struct family family = {.body = body, .in_microseconds = timed};
    snprintf(family.name, sizeof family.name, "%.*s%s%s", (int)length - (timed ? 3 : 0), info->name,
             timed ? "_seconds" : "", total ? "_total" : "");
    char help[HELP_MAX];
    /* The help of a time begins with its unit. */
    snprintf(help, sizeof help, "%s%s", timed ? "Seconds" : "",
             info->help + (timed ? strcspn(info->help, " ") : 0));
    describe(body, family.name, total ? "counter" : "gauge", help);
    return family;
}

/* `cache` may be NULL. */
static void sample(const struct family *family, const struct cache *cache, uint64_t value) {
    body_print(family->body, "larder_%s", family->name);
    if (cache)
        body_print(family->body, "{cache=\"%s\"}", cache->name);
    if (family->in_microseconds)
        body_print(family->body, " %.6f\n", (double)value / MICROSECONDS);
    else
        body_print(family->body, " %" PRIu64 "\n", value);
}

static void gauge(struct body *body, const char *name, const char *help, uint64_t value) {
    struct family family = begin_family(body, &(struct counter_info){name, COUNTER_GAUGE, help});
    sample(&family, NULL, value);
}

static void write_server(struct body *body, struct monitor *monitor) {
    const struct config *config = monitor->catalog->config;
    int64_t now = clock_now();
    describe(body, "build_info", "gauge", "The version, as a label");
    body_print(body, "larder_build_info{version=\"" LARDER_VERSION "\"} 1\n");
    gauge(body, "uptime_seconds", "Time since the start",
          (uint64_t)(now - monitor->started) / 1000);
    gauge(body, "curr_connections", "Connections open", monitor->connections);
    gauge(body, "max_connections", "The limit on connections", config->max_connections);
    gauge(body, "accepting_conns", "1 unless accepting is paused", monitor->accepting);
    gauge(body, "followers", "Connections that watch invalidations",
          monitor->catalog->changes.readers);
    gauge(body, "limit_bytes", "The limit on memory", monitor->catalog->limits.memory);
    gauge(body, "store_bytes", "Memory in entries, indexes and holes",
          catalog_usage(monitor->catalog, now).charged);
    gauge(body, "buffer_bytes", "Memory in buffers and bodies in flight", reserve_used_exactly());
    gauge(body, "purge_records", "Purges whose records are still held",
          purges_status(&monitor->catalog->purges).records);
    if (allocator_resident())
        gauge(body, "resident_bytes", "Resident memory", allocator_resident());
    for (unsigned i = 0; i < SERVER_COUNTER_NAMES; i++) {
        struct family family = begin_family(body, &server_counter_info[i]);
        sample(&family, NULL, counters_since_start(&monitor->counters, i));
    }
}

static void write_caches(struct body *body, const struct catalog *catalog) {
    for (unsigned which = 0; which < CACHE_COUNTER_NAMES; which++) {
        struct family family = begin_family(body, &cache_counter_info[which]);
        for (size_t i = 0; i < catalog->routes.count; i++)
            sample(&family, catalog->routes.caches[i],
                   counters_since_start(&catalog->routes.caches[i]->counters, which));
    }
}

static void write_compression_ratios(struct body *body, const struct catalog *catalog) {
    describe(body, "compression_ratio", "gauge",
             "What the compressed entries would take if plain, over what they take");
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache *cache = catalog->routes.caches[i];
        uint64_t bytes = counters_since_start(&cache->counters, COUNT_COMPRESSED_BYTES);
        uint64_t saved = counters_since_start(&cache->counters, COUNT_COMPRESSION_SAVED);
        body_print(body, "larder_compression_ratio{cache=\"%s\"} %.2f\n", cache->name,
                   cache_compression_ratio(bytes, saved));
    }
}

static void write_upstreams(struct body *body, const struct catalog *catalog) {
    static const struct counter_info gauges[] = {
        {"breaker_open", COUNTER_GAUGE, "1 from when the circuit breaker opens until it closes"},
        {"loads_in_flight", COUNTER_GAUGE, "Requests that the upstream is working on"},
        {"loads_queued", COUNTER_GAUGE, "Requests that wait for their turn"}};
    for (size_t which = 0; which < COUNT_OF(gauges); which++) {
        struct family family = begin_family(body, &gauges[which]);
        for (size_t i = 0; i < catalog->routes.count; i++) {
            if (!catalog->routes.caches[i]->source)
                continue;
            struct source_status status = source_status(catalog->routes.caches[i]->source);
            const uint64_t values[COUNT_OF(gauges)] = {status.breaker != BREAKER_CLOSED,
                                                       status.in_flight, status.queued};
            sample(&family, catalog->routes.caches[i], values[which]);
        }
    }
}

static void write_followers(struct body *body, const struct catalog *catalog) {
    static const struct counter_info gauges[] = {
        {"following", COUNTER_GAUGE, "1 while a cache hears from its source, and 0 while cut off"},
        {"follow_silence_us", COUNTER_GAUGE, "Microseconds since it last heard from its source"}};
    for (size_t which = 0; which < COUNT_OF(gauges); which++) {
        struct family family = begin_family(body, &gauges[which]);
        for (size_t i = 0; i < catalog->routes.count; i++) {
            const struct cache *cache = catalog->routes.caches[i];
            if (!cache->follower)
                continue;
            struct follower_status status = follower_status(cache->follower, clock_now());
            const uint64_t values[COUNT_OF(gauges)] = {status.following,
                                                       (uint64_t)status.silence * 1000};
            sample(&family, cache, values[which]);
        }
    }
}

static void write_histogram(struct body *body, const struct cache *cache) {
    uint64_t count = 0;
    for (unsigned i = 0; i < LOAD_TIME_BUCKETS; i++) {
        char bound[NAME_MAX_LENGTH] = "+Inf";
        if (i < LOAD_TIME_BUCKETS - 1)
            snprintf(bound, sizeof bound, "%g", (double)cache_load_time_bounds[i] / MICROSECONDS);
        count += counters_since_start(&cache->counters, COUNT_LOAD_TIME_BUCKET + i);
        body_print(body,
                   "larder_load_duration_seconds_bucket{cache=\"%s\",le=\"%s\"} %" PRIu64 "\n",
                   cache->name, bound, count);
    }
    sample(&(struct family){body, "load_duration_seconds_sum", true}, cache,
           counters_since_start(&cache->counters, COUNT_LOAD_TIME_US));
    sample(&(struct family){body, "load_duration_seconds_count", false}, cache, count);
}

static void write_flash(struct body *body, const struct flash *files) {
    struct flash_figures figures;
    flash_get_figures(files, &figures);
    for (size_t i = 0; i < FLASH_FIGURE_COUNT; i++) {
        struct family family = begin_family(body, &flash_figure_info[i]);
        sample(&family, NULL, figures.values[i]);
    }
    describe(body, "flash_read_duration_seconds", "histogram", "How long reads from flash took");
    uint64_t count = 0;
    for (size_t i = 0; i < FLASH_READ_TIME_BUCKETS; i++) {
        char bound[NAME_MAX_LENGTH] = "+Inf";
        if (i < FLASH_READ_TIME_BUCKETS - 1)
            snprintf(bound, sizeof bound, "%g", (double)flash_read_time_bounds[i] / MICROSECONDS);
        count += figures.read_times[i];
        body_print(body, "larder_flash_read_duration_seconds_bucket{le=\"%s\"} %" PRIu64 "\n",
                   bound, count);
    }
    sample(&(struct family){body, "flash_read_duration_seconds_sum", true}, NULL,
           figures.values[FLASH_READ_TIME_US]);
    sample(&(struct family){body, "flash_read_duration_seconds_count", false}, NULL, count);
}

void metrics_write(struct body *body, struct monitor *monitor) {
    const struct catalog *catalog = monitor->catalog;
    write_server(body, monitor);
    write_caches(body, catalog);
    write_compression_ratios(body, catalog);
    write_upstreams(body, catalog);
    if (catalog->flash)
        write_flash(body, catalog->flash->files);
    write_followers(body, catalog);
    describe(body, "load_duration_seconds", "histogram", "How long loads and refreshes took");
    for (size_t i = 0; i < catalog->routes.count; i++)
        if (catalog->routes.caches[i]->source)
            write_histogram(body, catalog->routes.caches[i]);
}
