/* What larder asks of jemalloc beyond malloc and free. Sanitizer builds use the C library's
 * allocator, and there nothing is measured or trimmed. Any thread may call. */
#pragma once
#include "base/common.h"

/* The bytes that an allocation of this size really takes. */
size_t allocator_footprint(size_t size);
/* As realloc, for a size above 0, but it touches no more pages than its footprint. */
void *allocator_resize(void *memory, size_t size);

/* Starts watching resident memory, and hands freed pages back whenever it is above `bytes`. */
void allocator_set_ceiling(size_t bytes);
/* Announces a large allocation; every so many bytes, the ceiling is checked. */
void allocator_note_growth(size_t bytes);
/* Rises whenever such a check finds resident memory above the ceiling. */
uint64_t allocator_forced_purges(void);
/* Hands back freed pages: those unused for a while or, above the ceiling, all of them.
 * Returns resident bytes less the ceiling, or INT64_MIN where that is not measured. */
int64_t allocator_trim(void);
/* The process's resident bytes, or 0 where they are not measured. */
size_t allocator_resident(void);
