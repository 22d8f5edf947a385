/* What larder asks of jemalloc beyond malloc and free. Sanitizer builds use the C library's
 * allocator, and there resident memory is not measured. Any thread may call. */
#pragma once
#include "base/common.h"

/* The bytes that an allocation of this size really takes. */
size_t allocator_footprint(size_t size);
/* As malloc, for a size above 0, but it touches no more pages than its footprint. */
void *allocator_take(size_t size);

/* Each thread counts its own growth, so the more there are, the sooner each must check. */
void allocator_plan_for(uint64_t workers);
/* Starts watching resident memory, and hands freed pages back whenever it is above `bytes`. */
void allocator_set_ceiling(size_t bytes);
/* Announces a large allocation, or the later filling of one; every so many bytes, the ceiling is
 * checked. */
void allocator_note_growth(size_t bytes);
/* The same, for memory that another thread may be the one to fill. */
void allocator_note_growth_elsewhere(size_t bytes);
/* After a check that had to purge, tells one caller how far it still is above the ceiling. */
int64_t allocator_take_excess(void);
/* Rises whenever such a check finds resident memory above the ceiling. */
uint64_t allocator_forced_purges(void);
/* Hands back freed pages: those unlikely to be used soon and, above the ceiling, the rest.
 * Returns resident bytes less the ceiling, or INT64_MIN where that is not measured. */
int64_t allocator_trim(void);
/* The process's resident bytes, or 0 where they are not measured. */
size_t allocator_resident(void);
