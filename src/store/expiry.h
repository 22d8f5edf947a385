/* Reclaims expired items that nobody reads. A read checks the deadline itself, so reclaiming may be
 * late. It waits a second or a twentieth of the item's lifetime, whichever is longer, so that one
 * search of a block finds many items. All calls need the segment's lock. */
#pragma once
#include "store/segment.h"

/* Makes the item's block come due in time for it. */
void expiry_schedule(struct segment *segment, uint32_t reference, const struct entry *entry);
void expiry_schedule_copy(struct segment *segment, uint32_t copy, uint32_t original);
/* Searches one block that is due. Returns false if there was none. */
bool expiry_run(struct segment *segment);
