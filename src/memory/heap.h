/* The memory of large values, cut to measure. Any thread may call.
 *
 * jemalloc rounds a size up by a tenth on average, and in a full cache of mixed sizes its gaps took
 * another sixth. Here regions are cut into extents that lie back to back. A free extent joins its
 * free neighbours and waits in a bin for its size, and a value takes the smallest that will do.
 * Gaps keep their pages, to be filled without faults, until they are purged. */
#pragma once
#include "base/common.h"

/* The bytes that an allocation of this size takes. */
size_t heap_footprint(size_t size);
/* NULL when the allocator refuses. */
void *heap_allocate(size_t size);
/* Gives up all after the first `size` bytes. */
void heap_shrink(void *memory, size_t size);
void heap_free(void *memory);

/* Hands at least this much of the gaps back to the system, the largest first. Returns false if
 * there was none to give. */
bool heap_purge(size_t bytes);
/* Now and then: purges some of the gaps, if they outweigh a quarter of the values. */
void heap_trim(void);
