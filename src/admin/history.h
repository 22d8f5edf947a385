/* Totals at past moments, for the status page's plots. They are a second apart at first. When the
 * table fills, every other one goes and the spacing doubles, until it spans a day. */
#pragma once
#include "monitor/monitor.h"

enum { HISTORY_POINTS = 360 };

struct history_point {
    int64_t at;
    uint64_t hits, misses, writes; /* since the start */
    uint64_t bytes, limit;
};

/* Starts zeroed. */
struct history {
    struct history_point points[HISTORY_POINTS]; /* the oldest is first */
    size_t count;
    unsigned doublings;
};

/* Adds a point if one is due. */
void history_record(struct history *history, const struct monitor *monitor, int64_t now);
