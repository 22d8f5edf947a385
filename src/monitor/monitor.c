#include "monitor/monitor.h"

#include <stdlib.h>

#include "monitor/watch_lines.h"

enum { EVICTION_SAMPLE = 64 };

static void on_change(void *context, const struct entry *entry, enum entry_change change) {
    static _Thread_local unsigned evictions_seen;
    struct monitor *monitor = context;
    if (monitor->sizes) {
        size_t size_class = min_u64((entry->size + SIZE_CLASS - 1) / SIZE_CLASS, SIZE_CLASSES - 1);
        atomic_fetch_add_explicit(&monitor->sizes[size_class],
                                  change == ENTRY_ADDED ? 1 : (uint64_t)-1, memory_order_relaxed);
    }
    if (change == REMOVED_SIZE && evictions_seen++ % EVICTION_SAMPLE == 0)
        STORE_RELAXED(&monitor->evicted_idle_seconds,
                      (uint64_t)max_i64(clock_now() - entry->accessed, 0) / 1000);
    if (UNLIKELY(watch_wanted(monitor->watch, WATCH_REMOVALS | WATCH_EVICTIONS)) &&
        change < REMOVED_QUIETLY)
        watch_removal(monitor->watch, entry, change);
}

bool monitor_init(struct monitor *monitor, const struct config *config, int64_t now) {
    *monitor = (struct monitor){.started = now, .crawler_enabled = true};
    connection_list_init(&monitor->peers);
    monitor->watch = watch_create(&monitor->counters);
    monitor->detail = detail_create(config->stats_delimiter);
    monitor->sizes = config->track_sizes ? calloc(SIZE_CLASSES, sizeof *monitor->sizes) : NULL;
    monitor->hotkeys = hotkeys_create(now);
    if (!monitor->watch || !monitor->detail || !monitor->hotkeys ||
        (config->track_sizes && !monitor->sizes))
        return false;
    return sizing_init(&monitor->sizing, config->store.memory) &&
           counters_init(&monitor->counters, SERVER_COUNTER_NAMES, (unsigned)config->threads + 1);
}

void monitor_attach(struct monitor *monitor, struct catalog *catalog) {
    monitor->catalog = catalog;
    monitor->sizing.gain = &catalog->compression.gain;
    catalog->listener = (struct store_observer){.changed = on_change, .context = monitor};
}

void monitor_destroy(struct monitor *monitor) {
    watch_destroy(monitor->watch);
    detail_destroy(monitor->detail);
    hotkeys_destroy(monitor->hotkeys);
    sizing_destroy(&monitor->sizing);
    counters_destroy(&monitor->counters);
    free((void *)monitor->sizes);
}

struct sizing_reads monitor_reads(const struct monitor *monitor) {
    struct sizing_reads reads = {0};
    for (size_t id = 0; id < monitor->catalog->cache_count; id++) {
        reads.hits += counters_since_start(&monitor->catalog->caches[id]->counters, COUNT_GET_HITS);
        reads.misses +=
            counters_since_start(&monitor->catalog->caches[id]->counters, COUNT_GET_MISSES);
    }
    return reads;
}

void monitor_restart_sizing(struct monitor *monitor) {
    sizing_restart(&monitor->sizing, monitor->catalog->limits.memory, monitor_reads(monitor));
}

void monitor_reset(struct monitor *monitor) {
    for (unsigned i = 0; i < SERVER_COUNTER_NAMES; i++)
        counters_reset(&monitor->counters, i);
    for (size_t id = 0; id < monitor->catalog->cache_count; id++)
        for (unsigned i = 0; i < CACHE_COUNTER_SLOTS; i++)
            if (i >= CACHE_COUNTER_NAMES || cache_counter_info[i].kind == COUNTER_TOTAL)
                counters_reset(&monitor->catalog->caches[id]->counters, i);
    detail_clear(monitor->detail);
    monitor_restart_sizing(monitor);
}
