#include "catalog/upkeep.h"

#include "catalog/compression_upkeep.h"
#include "catalog/purge_sweep.h"

enum { UPKEEP_MICROSECONDS = 2000 };

/* Returns false once every segment has been left with nothing to do. */
static bool maintain_next(struct catalog *catalog, int64_t now) {
    if (catalog->next_store >= catalog->store_count) {
        catalog->next_store = 0;
        return false;
    }
    struct store *store = catalog->stores[catalog->next_store].store;
    if (catalog->next_segment >= store_segment_count(store)) {
        catalog->next_segment = 0;
        catalog->next_store++;
    } else if (!store_maintain(store, catalog->next_segment, now)) {
        catalog->next_segment++;
    }
    return true;
}

/* Returns whether it split or merged a segment. */
static bool adjust_segments(struct catalog *catalog, int64_t now) {
    for (size_t i = 0; i < catalog->store_count; i++)
        if (store_adjust_segments(catalog->stores[i].store, now))
            return true;
    return false;
}

bool catalog_upkeep(struct catalog *catalog, int64_t now) {
    int64_t until = clock_microseconds() + UPKEEP_MICROSECONDS;
    bool resizing = true;
    bool maintaining = true;
    bool sweeping = true;
    bool compressing = true;
    bool busy;
    do {
        epoch_enter();
        uint64_t counted = 0;
        /* Segments are merged before a limit falls further, or their overhead would fill it. */
        resizing =
            resizing && (catalog_recount(catalog, now, &counted) || adjust_segments(catalog, now) ||
                         memory_limits_step(&catalog->limits, now));
        maintaining = (maintaining || resizing) && maintain_next(catalog, now);
        sweeping = sweeping && purge_sweep_step(catalog, now);
        compressing = compressing && compression_upkeep_step(catalog, now);
        busy = compressing || resizing || maintaining || sweeping;
        epoch_leave();
        epoch_throttle();
    } while (busy && clock_microseconds() < until);
    change_log_tidy(&catalog->changes, now);
    epoch_collect();
    return busy;
}
