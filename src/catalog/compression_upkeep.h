/* The main thread's part in compression (compression.h): it sees which stores are tight, and starts
 * lessons (codec/codec.h) and passes (compression_pass.h). The process has one lesson and one pass
 * at a time, which bounds their memory however many caches there are. */
#pragma once
#include "catalog/catalog.h"

/* Gives each cache what its setting calls for. No other thread may be running. */
void compression_configure(struct catalog *catalog);

/* Does a moment's work, inside an epoch. Returns whether it has more to do at once. */
bool compression_upkeep_step(struct catalog *catalog, int64_t now);
