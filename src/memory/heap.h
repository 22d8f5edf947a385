/* The memory of large values, cut to measure. Any thread may call.
 *
 * jemalloc rounds a size up by a tenth on average, and in a full cache of mixed sizes its gaps took
 * another sixth. Here regions are cut into extents that lie back to back. A free extent joins its
 * free neighbours and waits in a bin for its size, and a value takes the smallest that will do.
 * Gaps keep their pages, to be filled without faults, until they are purged.
 *
 * So that workers seldom meet at a lock, there may be several *arenas*, each with its own regions,
 * bins and lock. A thread takes from an arena in which it has freed something, as that probably has
 * a gap with resident pages. Otherwise it takes from each in turn, which keeps them equally full.
 */
#pragma once
#include "base/common.h"

/* Chooses how many arenas new values go to. There is one until this is called. */
void heap_plan_for(uint64_t memory, uint64_t workers);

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
