/* Memory for compression. All of it is a standing charge in the reserve (memory/reserve.h), so the
 * stores shrink by as much. Any thread may call. */
#pragma once
#include "base/common.h"

/* NULL when the allocator refuses. The bytes are not cleared. */
void *charged_allocate(size_t size);
/* Accepts NULL. */
void charged_free(void *memory);
