/* Epoch-based reclamation, which lets a hit take no lock.
 *
 * A reader brackets its use of shared memory with epoch_enter and epoch_leave. A writer first makes
 * memory unreachable and then retires it; it is disposed of once every reader that entered before
 * that moment has left. Each thread keeps a list of what it has retired, and disposes of that
 * itself. A stalled reader makes those threads wait in epoch_throttle, so retired memory cannot
 * pile up; a thread that retires nothing never waits. There is one domain per process, and a thread
 * joins it on its first call. */
#pragma once
#include "base/common.h"

/* Lives inside the retired memory, in a part that readers do not use. */
struct retired {
    struct retired *next;
    void (*dispose)(struct retired *retired);
    uint64_t epoch;
    size_t bytes;
};

/* These do not nest. */
void epoch_enter(void);
void epoch_leave(void);

/* The epoch that this thread is in, or 0 after epoch_leave. For as long as that number stays the
 * same, nothing that the thread has seen in the epoch is disposed of. */
uint64_t epoch_entered(void);

/* Returns the stamp that epoch_passed takes. `dispose` runs later, on the same thread. */
uint64_t epoch_retire(struct retired *retired, size_t bytes, void (*dispose)(struct retired *));
bool epoch_passed(uint64_t stamp);

/* Disposes of what this thread has retired and no reader can see. */
void epoch_collect(void);
/* Lets other threads dispose of what the caller has seen so far. If the caller has retired enough,
 * it also collects, and blocks while too much is waiting. The caller must hold no lock, and no
 * pointer obtained since epoch_enter: it may leave and enter again. */
void epoch_throttle(void);
/* Of all threads. */
size_t epoch_pending_bytes(void);
/* Whether this thread has retired so much that, until it can throttle, it should stop optional
 * copying. */
bool epoch_backlogged(void);

enum { EPOCH_THREADS_MOST = 1088 };
/* A number below that, which no other running thread has. */
size_t epoch_thread_number(void);
/* About how much a thread disposes of at a time. It falls as threads join. */
size_t epoch_batch_bytes(void);
