/* Applies a plan to the store. */
#pragma once
#include "command/key_operations.h"

/* Makes the plan, unless `request` is NULL and it has been made, and carries it out, all under the
 * key's locks. `owner` is the writer, which a weak entry goes with, or NULL if that has closed. The
 * caller releases `plan->blob` once it has replied. */
void plan_carry_out(struct plan *plan, struct executor *executor, struct session *owner,
                    struct cache *cache, const struct probe *probe, const struct request *request);
/* The follower whose write-through this request is (catalog/notice.h), or 0. */
uint64_t plan_writer_of(const struct request *request);
