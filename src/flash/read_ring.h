/* io_uring, as much of it as a reader needs. One thread only. */
#pragma once
#include <sys/uio.h>

#include "base/common.h"

struct read_ring;

/* NULL where io_uring is not allowed, or was left out of the build. */
struct read_ring *read_ring_open(void);
/* Accepts NULL. */
void read_ring_close(struct read_ring *ring);
/* Readable while there are results to take. */
int read_ring_descriptor(const struct read_ring *ring);
/* Returns false if the ring is full. The vectors must last until the result is taken. */
bool read_ring_add(struct read_ring *ring, int descriptor, const struct iovec *vectors,
                   unsigned count, uint64_t position, void *tag);
/* What the kernel does not accept now goes with the next call. */
void read_ring_submit(struct read_ring *ring);
/* Returns the tag of a read that has ended, or NULL. `result` is a count or a negated errno. */
void *read_ring_take(struct read_ring *ring, int *result);
