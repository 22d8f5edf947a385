/* Removes purged entries in the background, and then lets their records go.
 *
 * A sweep scans every store, so it covers all the purges made before it began. Between sweeps it
 * rests about ten times as long as the last one took, unless records are piling up.
 *
 * A write or load that is still under way needs the records too, when it ends. So they are kept
 * for the longest load_timeout, and at least ten seconds, unless they are piling up. A value whose
 * write outlasts its records is not kept (validity.h). */
#pragma once
#include "catalog/catalog.h"

/* Takes one step, and returns whether there is more to do now. For the thread that does the upkeep,
 * inside an epoch. */
bool purge_sweep_step(struct catalog *catalog, int64_t now);
/* Removes every purged entry before it returns. Outside an epoch, with no other thread running. */
void purge_sweep_at_once(struct catalog *catalog, int64_t now);
