/* The flash tier: values that lie in files (flash/flash.h) while their entries stay in the stores.
 * Such an entry is a *stub*: it has all but its value, and that value's location instead.
 *
 *   flash_mover.h   keeps room free in the stores, by writing their coldest values out
 *   flash_stubs.h   turns entries into stubs and back, and evicts them when the files ask
 *
 * This header has the state that those share. The main thread owns the files. */
#pragma once
#include "config/config.h"
#include "flash/flash.h"
#include "store/store.h"

/* A value no longer than its location and lengths would gain nothing by leaving. */
enum { FLASH_STUB_EXTRA = 16 };

struct flash_tier {
    struct flash *files;
    size_t buffer_bytes;
    uint64_t size;
    _Atomic uint64_t min_size; /* this and the next follow the settings and `extstore` */
    _Atomic int64_t after;
    _Atomic uint64_t changes; /* rises when other values may have become fit to move */

    _Atomic bool forced; /* for tests: every store counts as short of room */

    /* How often values on flash have been read of late; see flash_stubs.c. */
    _Atomic uint64_t *recent_reads;
    size_t recent_read_slots;

    /* The mover's. */
    int64_t now;
    uint64_t changes_seen;
    bool sweep_wanted, sweeping;
    uint64_t sweep_generation;
    size_t sweep_store;
    struct store_cursor sweep_cursor;

    _Alignas(CACHE_LINE) _Atomic bool working; /* some file takes writes */
    _Atomic bool woken;
    /* At least the bytes of the values in memory that are fit to move. The mover resets it when it
     * finds that there are none. */
    _Alignas(CACHE_LINE) _Atomic int64_t backlog;
    _Atomic uint64_t bytes_read;
};

/* Whether a value in memory may go to flash. */
static inline bool flash_tier_takes(const struct flash_tier *tier, const struct cache_config *cache,
                                    const struct value *value) {
    return cache->flash && value->length >= LOAD_RELAXED(&tier->min_size) &&
           value->stored.length > FLASH_STUB_EXTRA &&
           value->stored.length <= flash_longest_value(tier->files);
}

/* For every change that a store announces. Any thread. */
void flash_tier_note_change(struct flash_tier *tier, const struct cache_config *cache,
                            const struct entry *entry, enum entry_change change);
/* Any thread. */
void flash_tier_set(struct flash_tier *tier, uint64_t min_size, int64_t after);
