/* The groups of statistics, as names and values. `stats` sends them to a client; the admin port
 * may read them too. Any thread that counts may call. */
#pragma once
#include "monitor/monitor.h"

struct report {
    void (*add)(struct report *report, const char *name, const char *value);
    struct monitor *monitor;
    int64_t now;
    const char *prefix; /* of every name, or NULL */
};

void report_text(struct report *report, const char *name, const char *format, ...)
    PRINTF_LIKE(3, 4);
void report_number(struct report *report, const char *name, uint64_t value);

void report_general(struct report *report);
/* These two are parts of others, and report nothing without flash. */
void report_flash(struct report *report);
void report_flash_settings(struct report *report);
void report_settings(struct report *report);
void report_caches(struct report *report);
void report_connections(struct report *report);
void report_hotkeys(struct report *report);
void report_sizing(struct report *report);

/* memcached's views of its slab classes, with every entry in class 1. */
void report_items(struct report *report);
void report_slabs(struct report *report);
void report_sizes(struct report *report);
