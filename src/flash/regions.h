/* Regions, and the locations within them. A location is, from its highest bits down:
 *
 *     1 | the low bits of the region's serial (12) | file (6) | region (17) | offset (28) */
#pragma once
#include "flash/state.h"

#define REGION_SIZE_MOST ((uint32_t)1 << 28)
enum { REGIONS_MOST = 1 << 17 }; /* in one file */

/* These five are for any thread. */
uint64_t regions_location(const struct region *region, uint32_t offset);
/* NULL if the location names no region. */
struct region *regions_find(const struct flash *flash, uint64_t location);
uint32_t regions_offset(uint64_t location);
/* Where in its file an offset of the region lies. */
uint64_t regions_position(const struct region *region, uint32_t offset);
/* The seed of the checksum of the record at this location, or 0 if that record is gone. */
uint64_t regions_seed(const struct flash *flash, uint64_t location);

/* Frees the closed regions that hold nothing. Returns a free one that can be written, or NULL. */
struct region *regions_next_free(struct flash *flash);
void regions_open(struct flash *flash, struct region *region);
/* Harmless if none is open. The write buffer must have been flushed. */
void regions_close_open(struct flash *flash);
/* Gives up the region's records, and asks the owner for a sweep if it holds any. */
void regions_lose(struct flash *flash, struct region *region);
