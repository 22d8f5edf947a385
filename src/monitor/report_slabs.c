/* larder's memory in the terms of memcached's slab classes. There is one class, whose chunk is the
 * mean entry; hot, warm and cold are the window, protected and probation queues. */
#include <stdio.h>

#include "monitor/report.h"

struct alias {
    const char *name;
    enum cache_counter counter;
};

static void report_aliases(struct report *report, const struct alias *aliases, size_t count) {
    for (size_t i = 0; i < count; i++)
        report_number(report, aliases[i].name,
                      catalog_total(report->monitor->catalog, aliases[i].counter));
}

void report_items(struct report *report) {
    static const struct alias aliases[] = {
        {"evicted", COUNT_REMOVED_SIZE},
        {"evicted_nonzero", COUNT_EVICTED_NONZERO},
        {"evicted_unfetched", COUNT_EVICTED_UNFETCHED},
        {"expired_unfetched", COUNT_EXPIRED_UNFETCHED},
        {"outofmemory", COUNT_STORE_NO_MEMORY},
        {"reclaimed", COUNT_REMOVED_EXPIRED},
    };
    static const char *const zeroes[] = {"number_temp", "tailrepairs", "crawler_reclaimed",
                                         "lrutail_reflocked", "direct_reclaims"};
    struct store_usage usage = catalog_usage(report->monitor->catalog, report->now);
    if (!usage.items)
        return;
    report->prefix = "items:1:";
    report_number(report, "number", usage.items);
    report_number(report, "number_hot", usage.window_items);
    report_number(report, "number_warm", usage.protected_items);
    report_number(report, "number_cold", usage.probation_items);
    report_number(report, "age", (uint64_t)max_i64(report->now - usage.oldest_access, 0) / 1000);
    report_number(report, "evicted_time", LOAD_RELAXED(&report->monitor->evicted_idle_seconds));
    report_number(report, "mem_requested", usage.bytes);
    report_number(report, "moves_to_cold", usage.demotions);
    report_number(report, "moves_to_warm", usage.promotions);
    report_number(report, "moves_within_lru", usage.rotations);
    report_aliases(report, aliases, COUNT_OF(aliases));
    for (size_t i = 0; i < COUNT_OF(zeroes); i++)
        report_number(report, zeroes[i], 0);
    report->prefix = NULL;
}

void report_slabs(struct report *report) {
    static const struct alias aliases[] = {
        {"get_hits", COUNT_GET_HITS},       {"cmd_set", COUNT_CMD_SET},
        {"delete_hits", COUNT_DELETE_HITS}, {"incr_hits", COUNT_INCR_HITS},
        {"decr_hits", COUNT_DECR_HITS},     {"cas_hits", COUNT_CAS_HITS},
        {"cas_badval", COUNT_CAS_BADVAL},   {"touch_hits", COUNT_TOUCH_HITS},
    };
    struct store_usage usage = catalog_usage(report->monitor->catalog, report->now);
    uint64_t chunk_size = usage.items ? usage.bytes / usage.items : SIZE_CLASS;
    uint64_t pages = (usage.charged + MIB - 1) / MIB;
    uint64_t chunks = max_u64(pages * MIB / chunk_size, usage.items);
    report->prefix = "1:";
    report_number(report, "chunk_size", chunk_size);
    report_number(report, "chunks_per_page", max_u64(MIB / chunk_size, 1));
    report_number(report, "total_pages", pages);
    report_number(report, "total_chunks", chunks);
    report_number(report, "used_chunks", usage.items);
    report_number(report, "free_chunks", chunks - usage.items);
    report_number(report, "free_chunks_end", 0);
    report_aliases(report, aliases, COUNT_OF(aliases));
    report->prefix = NULL;
    report_number(report, "active_slabs", 1);
    report_number(report, "total_malloced", pages * MIB);
}

void report_sizes(struct report *report) {
    const _Atomic uint64_t *sizes = report->monitor->sizes;
    if (!sizes)
        report_text(report, "sizes_status", "disabled");
    for (size_t i = 0; sizes && i < SIZE_CLASSES; i++) {
        uint64_t count = LOAD_RELAXED(&sizes[i]);
        if (!count)
            continue;
        char name[TEXT_U64_MAX + 1];
        snprintf(name, sizeof name, "%zu", i * SIZE_CLASS);
        report_number(report, name, count);
    }
}
