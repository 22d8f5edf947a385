/* What a reload does to entries whose key now leads to another store. */
#pragma once
#include "catalog/catalog.h"

/* Takes each entry to its store. One that finds no room there is counted and announced as evicted,
 * unless it goes from one store that cannot evict to another. `old` are the stores from before the
 * reload, some of which the catalog still has. No other thread may be running, and the caller is
 * outside any epoch. */
void move_entries(struct catalog *catalog, const struct managed_store *old, size_t old_count,
                  int64_t now);
