/* Moves the coldest values to flash before memory is full, so that the stores need not evict.
 *
 * A store's *room* is what it has not used, less what the reserve may take from it. Two marks
 * divide that up:
 *
 *     room:  0 ────────── least ────────── enough ──────────►
 *            writers wait │    values are moved    │ nothing to do
 *
 * When nothing is left to move, stubs and small values use the room up, and the store evicts as it
 * does without flash. Writers then wait only while values that could move are piling up. */
#pragma once
#include "catalog/catalog.h"

/* Opens the files, if the settings name any. This and the next four are for the main thread,
 * outside an epoch, and do nothing without flash. */
bool flash_mover_open(struct catalog *catalog, struct error *error);
/* Once no worker is left. */
void flash_mover_close(struct catalog *catalog);
/* After a reload. `previous` has the settings from before. */
void flash_mover_configure(struct catalog *catalog, const struct config *previous);
/* Works for a moment, and returns whether there is more to do. Call it several times a second, and
 * whenever flash_descriptor is readable. */
bool flash_mover_run(struct catalog *catalog, int64_t now);
/* For restoring a snapshot: waits, as a writer does, until the store has room. */
void flash_mover_make_room(struct catalog *catalog, const struct store *store, int64_t now);

/* The rest need flash, and are for any thread.
 * Whether whoever would add to this store should wait. Wakes the mover if that is due. */
bool flash_mover_is_behind(const struct catalog *catalog, const struct store *store);
/* How much of the store's limit is kept free. */
int64_t flash_mover_kept_free(const struct catalog *catalog, const struct store *store);
/* Whether the store has room for a value to come back. */
bool flash_mover_has_room(const struct catalog *catalog, const struct store *store);
