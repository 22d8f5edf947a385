#include "catalog/flash_mover.h"

#include <poll.h>
#include <stdlib.h>

#include "catalog/flash_stubs.h"
#include "store/cold_values.h"

#define BUFFERS_LEAST (512 * KIB)
#define BUFFERS_MOST (16 * MIB)
#define BACKLOG_LEAST ((int64_t)(256 * KIB))
enum {
    BUFFERS_SHARE = 32, /* this and the next are shares of `memory` */
    SLACK_SHARE = 64,
    MARK_SHARE = 16, /* of a store's limit */
    MEMORY_PER_READ_SLOT = 4096,
    READ_SLOTS_MOST = 1 << 20,
    BATCHES_AT_ONCE = 8,
    SLICE_MICROSECONDS = 2000,
};

_Static_assert((int)CONFIG_FLASH_FILES_MOST == FLASH_FILES_MOST, "the settings allow what fits");

static int64_t slack(const struct catalog *catalog) {
    return (int64_t)LOAD_RELAXED(&catalog->limits.memory) / SLACK_SHARE;
}

static int64_t limit_of(const struct store *store) {
    return (int64_t)store_leased(store) + store_spare(store);
}

/* The spare bytes at the lower mark. Each worker may be storing a large body, which counts in the
 * store before the reserve's part has been given back to it. The reserve and the write buffers come
 * out of the flexible store. The reserve's whole limit is kept free however much is in use, because
 * the bodies that are in it will stay in the store, and others take their place. */
static int64_t least_spare(const struct catalog *catalog, const struct store *store) {
    const struct config *config = catalog->config;
    int64_t reserve = (int64_t)reserve_limit();
    int64_t being_stored = min_i64((int64_t)(config->threads * config->max_item_size), reserve);
    int64_t besides = store == catalog->limits.flexible->store
                          ? reserve + (int64_t)catalog->flash->buffer_bytes + slack(catalog)
                          : limit_of(store) / MARK_SHARE;
    /* Even the smallest store keeps some values. */
    return min_i64(being_stored + besides, limit_of(store) / 4 * 3);
}

static int64_t room_above_least(const struct catalog *catalog, const struct store *store) {
    return store_spare(store) - least_spare(catalog, store);
}

/* From the lower mark to the upper. */
static int64_t span(const struct catalog *catalog, const struct store *store) {
    return min_i64(2 * (int64_t)catalog->flash->buffer_bytes, limit_of(store) / MARK_SHARE);
}

int64_t flash_mover_kept_free(const struct catalog *catalog, const struct store *store) {
    return least_spare(catalog, store) + span(catalog, store);
}

static bool is_behind_in(const struct catalog *catalog, const struct store *store) {
    struct flash_tier *tier = catalog->flash;
    int64_t room = room_above_least(catalog, store);
    if (room >= span(catalog, store) / 2 || store_policy(store) == POLICY_NONE)
        return false;
    int64_t tolerated = max_i64(slack(catalog), BACKLOG_LEAST);
    int64_t backlog = LOAD_RELAXED(&tier->backlog);
    if (backlog > tolerated / 2 && !LOAD_RELAXED(&tier->woken) &&
        !atomic_exchange(&tier->woken, true))
        flash_wake(tier->files);
    return room < 0 && backlog > tolerated;
}

bool flash_mover_is_behind(const struct catalog *catalog, const struct store *store) {
    const struct store *flexible = catalog->limits.flexible->store;
    if (!LOAD_RELAXED(&catalog->flash->working))
        return false;
    if (UNLIKELY(LOAD_RELAXED(&catalog->flash->forced)))
        flash_wake(catalog->flash->files);
    /* A store that borrows grows at the flexible one's expense. */
    return is_behind_in(catalog, store) ||
           (store != flexible && catalog->limits.any_borrower && is_behind_in(catalog, flexible));
}

bool flash_mover_has_room(const struct catalog *catalog, const struct store *store) {
    return !flash_mover_is_behind(catalog, store) && room_above_least(catalog, store) >= 0;
}

struct choice {
    const struct catalog *catalog;
    int64_t used_before; /* only values last used before this are taken */
    bool takes_young;
};

static enum cold_choice choose(void *context, const struct entry *entry) {
    const struct choice *choice = context;
    const struct catalog *catalog = choice->catalog;
    if (!flash_tier_takes(catalog->flash, catalog_route(catalog, entry->key)->config,
                          &entry->value))
        return COLD_PASS;
    bool too_early =
        entry->accessed >= choice->used_before || (entry->young && !choice->takes_young);
    return too_early ? COLD_NOT_YET : COLD_TAKE;
}

enum progress { PROGRESS_NONE_LEFT, PROGRESS_MADE, PROGRESS_BUSY };

static enum progress move_batch(struct catalog *catalog, struct store *store, uint32_t segment,
                                struct choice *choice) {
    struct flash_tier *tier = catalog->flash;
    struct cold_batch batch;
    if (!cold_values_next(store, segment, COLD_WALK_FLASH, tier->now, choose, choice, &batch))
        return PROGRESS_NONE_LEFT;
    for (size_t i = 0; i < batch.count; i++) {
        const struct entry *entry = &batch.entries[i];
        if (flash_add(tier->files, entry->key, entry->value.stored) != FLASH_ADDED) {
            cold_values_put_back(&batch, i, COLD_WALK_FLASH, tier->now);
            return PROGRESS_BUSY;
        }
        if (LOAD_RELAXED(&tier->backlog) >= entry->size)
            tier->backlog -= entry->size;
    }
    return PROGRESS_MADE;
}

/* Takes a batch from the next segment that has anything. */
static enum progress move_from(struct catalog *catalog, struct managed_store *managed,
                               int64_t used_before) {
    struct flash_tier *tier = catalog->flash;
    /* A young value must outlast a fifth of its store in later writes. It may not if the files are
     * small, or if the writes of other stores can fill them. */
    bool takes_young = catalog->store_count == 1 && tier->size >= catalog->limits.memory / 2;
    struct choice choice = {catalog, used_before, takes_young};
    uint32_t count = store_segment_count(managed->store);
    for (uint32_t tried = 0; tried < count; tried++) {
        enum progress progress =
            move_batch(catalog, managed->store, managed->flash_segment % count, &choice);
        if (progress != PROGRESS_BUSY)
            managed->flash_segment++;
        if (progress != PROGRESS_NONE_LEFT)
            return progress;
    }
    return PROGRESS_NONE_LEFT;
}

/* Moving starts halfway between the marks and goes on to the upper, so that buffers get filled.
 * What is being written counts twice: its buffer will be freed, and so will the value. */
static bool needs_room(const struct catalog *catalog, struct managed_store *managed) {
    int64_t coming = (int64_t)flash_pending_bytes(catalog->flash->files);
    if (managed == catalog->limits.flexible)
        coming *= 2;
    int64_t room = room_above_least(catalog, managed->store) + coming;
    int64_t wanted = span(catalog, managed->store) / (managed->flash_moving ? 1 : 2);
    return managed->flash_moving = room < wanted || catalog->flash->forced;
}

/* Returns whether it moved anything. */
static bool move_some(struct catalog *catalog) {
    struct flash_tier *tier = catalog->flash;
    int64_t backlog = tier->backlog;
    /* Nothing is evicted from flash for a value that memory has room for. */
    int64_t after = flash_has_spare_regions(tier->files) ? tier->after : 0;
    bool moved = false;
    bool busy = false;
    bool ran_out = false;
    for (size_t i = 0; i < catalog->store_count; i++) {
        struct managed_store *managed = &catalog->stores[i];
        bool pressed = needs_room(catalog, managed);
        if (store_policy(managed->store) == POLICY_NONE || (!pressed && !after))
            continue;
        enum progress progress =
            move_from(catalog, managed, pressed ? INT64_MAX : tier->now - after);
        moved |= progress == PROGRESS_MADE;
        busy |= progress == PROGRESS_BUSY;
        ran_out |= pressed && progress == PROGRESS_NONE_LEFT;
    }
    if (!moved)
        flash_flush(tier->files);
    if (ran_out && !moved && !busy && !flash_pending_bytes(tier->files))
        tier->backlog -= backlog;
    return moved;
}

/* Values that the walk has passed may be fit to move under new settings, or if their write failed.
 */
static void rewind_if_due(struct catalog *catalog) {
    struct flash_tier *tier = catalog->flash;
    uint64_t changes = tier->changes + flash_writes_undone(tier->files);
    if (changes == tier->changes_seen || flash_pending_bytes(tier->files))
        return;
    tier->changes_seen = changes;
    for (size_t i = 0; i < catalog->store_count; i++) {
        cold_values_rewind(catalog->stores[i].store, COLD_WALK_FLASH, tier->now);
        tier->backlog += (int64_t)store_leased(catalog->stores[i].store);
    }
}

bool flash_mover_run(struct catalog *catalog, int64_t now) {
    struct flash_tier *tier = catalog->flash;
    if (!tier)
        return false;
    int64_t until = clock_microseconds() + SLICE_MICROSECONDS;
    bool more;
    tier->now = now;
    tier->woken = false;
    do {
        epoch_enter();
        more = flash_work(tier->files, now);
        more |= flash_stubs_sweep(catalog, now);
        tier->working = flash_is_working(tier->files);
        memory_limits_update(&catalog->limits);
        rewind_if_due(catalog);
        for (unsigned i = 0; i < BATCHES_AT_ONCE && tier->working && move_some(catalog); i++)
            more = true;
        epoch_leave();
        epoch_throttle();
    } while (more && clock_microseconds() < until);
    /* The write buffers may have been counted against the stores for longer than they lasted. */
    memory_limits_update(&catalog->limits);
    return more;
}

void flash_mover_make_room(struct catalog *catalog, const struct store *store, int64_t now) {
    struct flash_tier *tier = catalog->flash;
    if (!tier || !flash_mover_is_behind(catalog, store))
        return;
    /* If this fails the files take no writes, and the caller's own flash_begin reports why. */
    flash_begin(tier->files, &(struct error){""});
    int64_t until = clock_microseconds() + catalog->config->flash.timeout * 1000;
    while (flash_mover_is_behind(catalog, store) && clock_microseconds() < until)
        if (!flash_mover_run(catalog, max_i64(now, clock_now())))
            poll(&(struct pollfd){.fd = flash_descriptor(tier->files), .events = POLLIN}, 1, 1);
}

static struct flash *open_files(struct catalog *catalog, struct flash_tier *tier,
                                struct error *error) {
    const struct config *config = catalog->config;
    struct flash_settings settings = {.buffer_bytes = tier->buffer_bytes,
                                      .timeout = config->flash.timeout};
    bool complete = true;
    for (; settings.file_count < config->flash.files.count; settings.file_count++) {
        struct flash_file_setting file = config_flash_file(config, settings.file_count);
        settings.files[settings.file_count].path = strndup(file.path.data, file.path.length);
        settings.files[settings.file_count].size = file.size;
        complete &= settings.files[settings.file_count].path != NULL;
        tier->size += file.size;
    }
    struct flash *files =
        complete ? flash_open(&settings, flash_stubs_owner(catalog), error) : NULL;
    for (size_t i = 0; i < settings.file_count; i++)
        free((char *)settings.files[i].path);
    return files;
}

static void destroy(struct flash_tier *tier) {
    if (!tier)
        return;
    flash_close(tier->files);
    reserve_release_standing(tier->recent_read_slots * sizeof *tier->recent_reads);
    free(tier->recent_reads);
    free(tier);
}

bool flash_mover_open(struct catalog *catalog, struct error *error) {
    const struct flash_config *settings = &catalog->config->flash;
    uint64_t memory = catalog->limits.memory;
    if (!settings->files.count)
        return true;
    error_set(error, "cannot set up flash: out of memory");
    struct flash_tier *tier = aligned_alloc(CACHE_LINE, sizeof *tier);
    if (!tier)
        return false;
    *tier = (struct flash_tier){
        .buffer_bytes = min_u64(max_u64(memory / BUFFERS_SHARE, BUFFERS_LEAST), BUFFERS_MOST),
        .min_size = settings->min_size,
        .after = settings->after,
        .recent_read_slots = min_u64(memory / MEMORY_PER_READ_SLOT, READ_SLOTS_MOST),
        .working = true};
    reserve_charge_standing(tier->recent_read_slots * sizeof *tier->recent_reads);
    tier->recent_reads = calloc(tier->recent_read_slots, sizeof *tier->recent_reads);
    if (!tier->recent_reads || !(tier->files = open_files(catalog, tier, error))) {
        destroy(tier);
        return false;
    }
    catalog->flash = tier;
    return true;
}

void flash_mover_close(struct catalog *catalog) {
    destroy(catalog->flash);
    catalog->flash = NULL;
}

void flash_mover_configure(struct catalog *catalog, const struct config *previous) {
    struct flash_tier *tier = catalog->flash;
    const struct flash_config *settings = &catalog->config->flash;
    if (!tier)
        return;
    /* What the `extstore` command has set lasts until the setting itself changes. */
    flash_tier_set(
        tier, settings->min_size == previous->flash.min_size ? tier->min_size : settings->min_size,
        settings->after == previous->flash.after ? tier->after : settings->after);
    for (size_t i = 0; i < catalog->config->cache_count; i++)
        tier->sweep_wanted |= !catalog->config->caches[i].flash;
}
