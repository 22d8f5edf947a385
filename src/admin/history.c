#include "admin/history.h"

enum { FIRST_SPACING = 1000, DOUBLINGS_MAX = 8 };

static struct history_point present(const struct monitor *monitor, int64_t now) {
    const struct catalog *catalog = monitor->catalog;
    struct history_point point = {.at = now, .limit = catalog->limits.memory};
    for (size_t id = 0; id < catalog->cache_count; id++) {
        const struct counters *counters = &catalog->caches[id]->counters;
        point.hits += counters_since_start(counters, COUNT_GET_HITS);
        point.misses += counters_since_start(counters, COUNT_GET_MISSES);
        point.writes += counters_since_start(counters, COUNT_CMD_SET);
        point.bytes += counters_since_start(counters, COUNT_BYTES);
    }
    return point;
}

static void make_room(struct history *history) {
    if (history->doublings == DOUBLINGS_MAX) {
        memmove(history->points, history->points + 1, --history->count * sizeof *history->points);
        return;
    }
    history->doublings++;
    history->count /= 2;
    for (size_t i = 1; i < history->count; i++)
        history->points[i] = history->points[2 * i];
}

void history_record(struct history *history, const struct monitor *monitor, int64_t now) {
    int64_t spacing = (int64_t)FIRST_SPACING << history->doublings;
    if (history->count && now / spacing == history->points[history->count - 1].at / spacing)
        return;
    if (history->count == HISTORY_POINTS)
        make_room(history);
    history->points[history->count++] = present(monitor, now);
}
