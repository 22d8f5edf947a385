/* The work on a catalog that no request asks for: expiring, cleaning, following limits that have
 * fallen, splitting and merging segments, and what a reload has left to do. */
#pragma once
#include "catalog/catalog.h"

/* Works for a few milliseconds. Returns true if there is more to do. One thread only, outside any
 * epoch. */
bool catalog_upkeep(struct catalog *catalog, int64_t now);
