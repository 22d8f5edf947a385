#include "catalog/purge_sweep.h"

enum {
    RECORDS_KEPT_LEAST = 10000, /* milliseconds */
    STEPS_PER_MILLISECOND_OF_REST = 4,
};

/* The scan itself removes what has been purged. */
static bool keep_entry(UNUSED void *context, UNUSED const struct entry *entry) {
    return false;
}

static int64_t time_to_keep_records(const struct config *config) {
    int64_t longest = RECORDS_KEPT_LEAST;
    for (size_t i = 0; i < config->cache_count; i++)
        longest = max_i64(longest, config->caches[i].load_timeout);
    return longest;
}

/* A reader may have found an entry just before the sweep removed it, and still need its record. So
 * a sweep counts only once every such reader has left its epoch. */
static void on_readers_gone(struct retired *retired) {
    struct purge_sweep *sweep = CONTAINER_OF(retired, struct purge_sweep, retired);
    sweep->covered = sweep->covering;
    sweep->state = SWEEP_RESTING;
}

static void scan(struct catalog *catalog, int64_t now) {
    struct purge_sweep *sweep = &catalog->sweep;
    sweep->steps++;
    if (catalog_scan(catalog, &sweep->cursor, now, keep_entry, NULL))
        return;
    sweep->state = SWEEP_ENDING;
    sweep->rest_until = now + sweep->steps / STEPS_PER_MILLISECOND_OF_REST;
    epoch_retire(&sweep->retired, sizeof *sweep, on_readers_gone);
}

/* Returns whether it forgot records or began a sweep. */
static bool consider(struct catalog *catalog, int64_t now) {
    struct purge_sweep *sweep = &catalog->sweep;
    struct purges *purges = &catalog->purges;
    purges_seal(purges);
    struct purges_status status = purges_status(purges);
    bool sealed_swept = status.sealed_through && status.sealed_through <= sweep->covered;
    int64_t sealed_age = now - stamp_moment(status.sealed_through);
    if (sealed_swept && (status.filling || sealed_age >= time_to_keep_records(catalog->config))) {
        purges_forget_sealed(purges);
        return true;
    }
    uint64_t last_tick = purges->last_tick;
    if (last_tick <= sweep->covered || (now < sweep->rest_until && !status.filling))
        return false;
    *sweep = (struct purge_sweep){
        .state = SWEEP_SCANNING, .covered = sweep->covered, .covering = last_tick};
    return true;
}

bool purge_sweep_step(struct catalog *catalog, int64_t now) {
    if (catalog->sweep.state == SWEEP_RESTING)
        return consider(catalog, now);
    if (catalog->sweep.state == SWEEP_SCANNING)
        scan(catalog, now);
    else
        epoch_collect();
    return true;
}

void purge_sweep_at_once(struct catalog *catalog, int64_t now) {
    if (catalog->purges.last_tick <= catalog->sweep.covered)
        return;
    struct catalog_cursor cursor = {0};
    epoch_enter();
    while (catalog_scan(catalog, &cursor, now, keep_entry, NULL))
        epoch_throttle();
    epoch_leave();
}
