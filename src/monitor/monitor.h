/* All that larder knows about its own traffic: counters, hot keys, the sizing estimate, the streams
 * behind `watch`, and the list of connections. It is told of events and carries out no request.
 * Any thread may use it. */
#pragma once
#include "catalog/catalog.h"
#include "monitor/connection_list.h"
#include "monitor/hotkeys.h"
#include "monitor/prefix_counts.h"
#include "monitor/server_counters.h"
#include "monitor/sizing.h"
#include "monitor/watch.h"

enum { SIZE_CLASS = 32, SIZE_CLASSES = MIB / SIZE_CLASS + 1 };

struct monitor {
    struct catalog *catalog;
    struct counters counters;
    struct watch *watch;
    struct detail *detail;
    struct hotkeys *hotkeys;
    struct sizing sizing;
    _Atomic uint64_t *sizes; /* entries in each size class; NULL without track_sizes */
    int64_t started;
    _Atomic bool crawler_enabled; /* shown in stats, and has no other effect */

    /* Set by the server. */
    _Atomic int64_t certificates_loaded_at;
    _Atomic bool accepting;
    _Atomic unsigned io_uring_workers;

    _Alignas(CACHE_LINE) _Atomic uint64_t connections;
    _Atomic uint64_t evicted_idle_seconds; /* of a recently evicted entry */
    struct connection_list peers;
};

/* False if there is no memory. Either way monitor_destroy must follow. */
bool monitor_init(struct monitor *monitor, const struct config *config, int64_t now);
/* From now on it hears of every entry that comes or goes in the catalog. */
void monitor_attach(struct monitor *monitor, struct catalog *catalog);
void monitor_destroy(struct monitor *monitor);

/* The hits and misses of all caches since the start. */
struct sizing_reads monitor_reads(const struct monitor *monitor);
/* After the memory limit has changed. */
void monitor_restart_sizing(struct monitor *monitor);
/* For `stats reset`. */
void monitor_reset(struct monitor *monitor);
