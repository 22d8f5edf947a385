/* Warm restarts: the snapshot file that `-e` names. Main thread only, while no client is served.
 * Both do nothing if there is no such setting. */
#pragma once
#include "command/engine.h"

/* Takes the file out of use before reading it, so that a crash can never bring back values that
 * were deleted since. A damaged file means a cold start; false means that the setting is unusable.
 */
bool restart_restore(struct engine *engine, struct error *error);
/* Writes it whole or not at all. */
bool restart_save(struct engine *engine, struct error *error);
