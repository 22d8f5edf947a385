/* How many segments a store has, and how that number changes while it is in use.
 *
 * Several steps take time in proportion to one segment, such as rebuilding its index, so segments
 * must stay small when the limit is raised. They must also not be too many when it is lowered,
 * since each has part-filled blocks. So the upkeep splits one segment in two, or merges two into
 * one, a step at a time, until their number suits the store.
 *
 * A step holds both segments' locks. It copies the items that change segment, publishes the new
 * layout, and then removes the originals. A reader therefore finds a key in the old place or, if it
 * misses there, sees that the layout has changed and looks in the new. A writer checks the layout
 * once it has its lock. */
#pragma once
#include "store/segment.h"

/* A power of two, for a store of that many bytes. */
uint32_t segment_count_for(const struct store_settings *settings, uint64_t memory);
