/* The flash tier's part of `stats`, under larder's names and under extstore's. */
#include "monitor/report.h"

/* memcached's exporter needs every one of these as soon as it sees extstore_limit_maxbytes. */
static const struct {
    const char *name;
    enum flash_figure figure;
} extstore_names[] = {
    {"badcrc_from_extstore", FLASH_DAMAGED},
    {"extstore_compact_rescues", FLASH_RESCUES},
    {"extstore_page_allocs", FLASH_REGIONS_OPENED},
    {"extstore_page_evictions", FLASH_REGIONS_EVICTED},
    {"extstore_page_reclaims", FLASH_REGIONS_FREED},
    {"extstore_pages_free", FLASH_REGIONS_FREE},
    {"extstore_pages_used", FLASH_REGIONS_USED},
    {"extstore_objects_evicted", FLASH_EVICTIONS},
    {"extstore_objects_read", FLASH_READS},
    {"extstore_objects_written", FLASH_WRITES},
    {"extstore_objects_used", FLASH_ITEMS},
    {"extstore_bytes_evicted", FLASH_EVICTED_BYTES},
    {"extstore_bytes_written", FLASH_WRITTEN_BYTES},
    {"extstore_bytes_read", FLASH_READ_BYTES},
    {"extstore_bytes_used", FLASH_BYTES},
    {"extstore_bytes_fragmented", FLASH_DEAD_BYTES},
    {"extstore_limit_maxbytes", FLASH_LIMIT_BYTES},
    {"extstore_io_queue", FLASH_READS_PENDING},
};

static const char *const extstore_zeroes[] = {
    "get_aborted_extstore",       "get_oom_extstore",          "extstore_compact_lost",
    "extstore_compact_resc_cold", "extstore_compact_resc_old", "extstore_compact_skipped",
    "extstore_memory_pressure"};

/* The upper bound of the bucket that holds it; 0 if there has been no read. */
static uint64_t read_time_percentile(const struct flash_figures *figures, unsigned percent) {
    uint64_t total = 0;
    for (size_t i = 0; i < FLASH_READ_TIME_BUCKETS; i++)
        total += figures->read_times[i];
    size_t bucket = 0;
    for (uint64_t seen = figures->read_times[0];
         seen * 100 < total * percent && bucket < FLASH_READ_TIME_BUCKETS - 2;)
        seen += figures->read_times[++bucket];
    return total ? (uint64_t)flash_read_time_bounds[bucket] : 0;
}

void report_flash(struct report *report) {
    const struct catalog *catalog = report->monitor->catalog;
    struct flash_figures figures;
    if (!catalog->flash)
        return;
    flash_get_figures(catalog->flash->files, &figures);
    for (size_t i = 0; i < FLASH_FIGURE_COUNT; i++)
        report_number(report, flash_figure_info[i].name, figures.values[i]);
    report_number(report, "flash_read_time_p50_us", read_time_percentile(&figures, 50));
    report_number(report, "flash_read_time_p99_us", read_time_percentile(&figures, 99));
    uint64_t misses = catalog_total(catalog, COUNT_FLASH_MISSES);
    report_number(report, "get_extstore", catalog_total(catalog, COUNT_FLASH_HITS) + misses);
    report_number(report, "miss_from_extstore", misses);
    report_number(report, "recache_from_extstore", catalog_total(catalog, COUNT_FLASH_RETURNS));
    for (size_t i = 0; i < COUNT_OF(extstore_names); i++)
        report_number(report, extstore_names[i].name, figures.values[extstore_names[i].figure]);
    for (size_t i = 0; i < COUNT_OF(extstore_zeroes); i++)
        report_number(report, extstore_zeroes[i], 0);
}

void report_flash_settings(struct report *report) {
    const struct flash_tier *tier = report->monitor->catalog->flash;
    if (!tier)
        return;
    int64_t after = tier->after;
    report_number(report, "ext_item_size", tier->min_size);
    report_number(report, "ext_item_age", after ? (uint64_t)after / 1000 : UINT32_MAX);
}
