/* The process's memory outside the cache: connection buffers, bodies in flight, and evicted values
 * that a slow client is still reading. The shared store shrinks by as much as is held here, which
 * is how one `memory` setting covers both. Any thread may call. */
#pragma once
#include "base/common.h"

/* Unlimited until set. */
void budget_set_limit(size_t bytes);
/* Takes bytes if they fit under the limit. */
bool budget_reserve(size_t bytes);
/* Takes bytes whether or not they fit, for memory that is needed to make progress. */
void budget_charge(size_t bytes);
void budget_release(size_t bytes);
size_t budget_used(void);
bool budget_exhausted(void);
/* Rises whenever a reservation is refused, which tells workers to drop stalled connections. */
uint64_t budget_refusals(void);
