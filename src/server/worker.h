/* A thread with an event loop, and the connections that it serves.
 *
 * Events only mark connections as ready. After each pass of the loop the worker serves them in
 * groups: it reads for all, prefetches for all, carries out their requests, and writes for all. A
 * group thus shares its system calls and its waits for memory. */
#pragma once
#include "server/worker_state.h"

/* These are for the main thread. */
struct worker *worker_start(struct engine *engine, unsigned index, struct pause *pause,
                            struct error *error);
/* Returns once all are waiting. */
void workers_pause(struct worker *const *workers, size_t count, struct pause *pause);
void workers_resume(struct pause *pause);
/* Closes their connections, fails what is in flight, and frees them. */
void workers_stop(struct worker **workers, size_t count);
