#include "flash/read_ring.h"

#ifdef HAVE_URING
#include <liburing.h>
#include <stdlib.h>

enum { READS_MOST = 256 };

struct read_ring {
    struct io_uring uring;
    unsigned unfinished;
};

struct read_ring *read_ring_open(void) {
    struct read_ring *ring = calloc(1, sizeof *ring);
    if (!ring || io_uring_queue_init(READS_MOST, &ring->uring, 0) != 0) {
        free(ring);
        return NULL;
    }
    /* Kernels before this feature (Linux 5.12) may cut buffered reads short, or wait in them. */
    if (ring->uring.features & IORING_FEAT_NATIVE_WORKERS)
        return ring;
    read_ring_close(ring);
    return NULL;
}

void read_ring_close(struct read_ring *ring) {
    if (ring)
        io_uring_queue_exit(&ring->uring);
    free(ring);
}

int read_ring_descriptor(const struct read_ring *ring) {
    return ring->uring.ring_fd;
}

bool read_ring_add(struct read_ring *ring, int descriptor, const struct iovec *vectors,
                   unsigned count, uint64_t position, void *tag) {
    if (ring->unfinished == READS_MOST)
        return false;
    struct io_uring_sqe *entry = io_uring_get_sqe(&ring->uring);
    io_uring_prep_readv(entry, descriptor, vectors, count, position);
    io_uring_sqe_set_data(entry, tag);
    ring->unfinished++;
    return true;
}

void read_ring_submit(struct read_ring *ring) {
    if (io_uring_sq_ready(&ring->uring))
        io_uring_submit(&ring->uring);
}

void *read_ring_take(struct read_ring *ring, int *result) {
    struct io_uring_cqe *completion = NULL;
    if (io_uring_peek_cqe(&ring->uring, &completion) != 0 || !completion)
        return NULL;
    void *tag = io_uring_cqe_get_data(completion);
    *result = completion->res;
    io_uring_cqe_seen(&ring->uring, completion);
    ring->unfinished--;
    return tag;
}
#else
struct read_ring *read_ring_open(void) {
    return NULL;
}

void read_ring_close(UNUSED struct read_ring *ring) {}

int read_ring_descriptor(UNUSED const struct read_ring *ring) {
    return -1;
}

bool read_ring_add(UNUSED struct read_ring *ring, UNUSED int descriptor,
                   UNUSED const struct iovec *vectors, UNUSED unsigned count,
                   UNUSED uint64_t position, UNUSED void *tag) {
    return false;
}

void read_ring_submit(UNUSED struct read_ring *ring) {}

void *read_ring_take(UNUSED struct read_ring *ring, UNUSED int *result) {
    return NULL;
}
#endif
