/* A catalog's entries as a stream of bytes; docs/snapshots.md gives the format. No other thread
 * may be writing to the catalog, and the caller is outside any epoch. */
#pragma once
#include <stdio.h>

#include "catalog/catalog.h"

enum { SNAPSHOT_VERSION = 2, SNAPSHOT_BOOT_ID = 36 };

struct snapshot {
    /* The caller's clocks, read together, and the boot that `now` counts from (or zeroes). */
    int64_t now, wall;
    char boot_id[SNAPSHOT_BOOT_ID];
    int64_t flush_at; /* of a delayed flush, or CLOCK_NEVER; saved and restored */
    /* Called every few thousand entries, unless it is NULL. */
    void (*progress)(const struct snapshot *snapshot);
    void *context;

    /* Counts so far, which start at zero. */
    uint64_t kept, expired, without_room, gone_from_flash;
};

/* Leaves out expired, purged and weak entries, and remembered "not found"s. */
bool snapshot_write(struct snapshot *snapshot, struct catalog *catalog, FILE *stream,
                    struct error *error);
/* The catalog must be empty, and is empty again after a failure. Whatever its size, it gets the
 * hottest entries that fit. */
bool snapshot_read(struct snapshot *snapshot, struct catalog *catalog, FILE *stream,
                   struct error *error);
