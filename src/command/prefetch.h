/* Brings what a batch of requests will need into the processor's cache, so that the waits for
 * memory overlap. It changes no result.
 *
 * A processor follows only a few dozen fetches at a time, and drops those beyond that. So just the
 * first line of each item is fetched for the whole batch, which also looks up its page. The rest
 * of an item is fetched a few requests before its turn. */
#pragma once
#include "command/session.h"

/* Returns how many of the first steps it has begun to fetch. */
size_t prefetch_batch(struct step *steps, size_t count);
/* Call this before carrying out the step numbered `next`. `count` is what prefetch_batch returned.
 */
void prefetch_ahead(const struct step *steps, size_t count, size_t next);
