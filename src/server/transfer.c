#include "server/transfer.h"

#include <errno.h>
#include <stdlib.h>

enum { SOCKET_FLAGS = MSG_DONTWAIT | MSG_NOSIGNAL };

static void transfer_one(struct transfer *transfer, enum direction direction) {
    const struct iovec *first = transfer->vectors;
    bool single = transfer->message.msg_iovlen == 1;
    int descriptor = transfer->descriptor;
    ssize_t result;
    if (direction == DIRECTION_IN)
        result = single ? recv(descriptor, first->iov_base, first->iov_len, MSG_DONTWAIT)
                        : recvmsg(descriptor, &transfer->message, MSG_DONTWAIT);
    else
        result = single ? send(descriptor, first->iov_base, first->iov_len, SOCKET_FLAGS)
                        : sendmsg(descriptor, &transfer->message, SOCKET_FLAGS);
    transfer->result = result < 0 ? -errno : result;
}

#ifdef HAVE_URING
#include <liburing.h>

struct ring {
    struct io_uring uring;
    bool broken;
};

struct ring *ring_open(void) {
    struct ring *ring = calloc(1, sizeof *ring);
    if (!ring || io_uring_queue_init(TRANSFERS_MAX, &ring->uring, 0) != 0) {
        free(ring);
        return NULL;
    }
    /* Before this feature (Linux 5.12) requests might be handed to kernel threads, and wait. */
    if (ring->uring.features & IORING_FEAT_NATIVE_WORKERS)
        return ring;
    ring_close(ring);
    return NULL;
}

void ring_close(struct ring *ring) {
    if (ring)
        io_uring_queue_exit(&ring->uring);
    free(ring);
}

static void prepare(struct io_uring_sqe *entry, struct transfer *transfer,
                    enum direction direction) {
    const struct iovec *first = transfer->vectors;
    bool single = transfer->message.msg_iovlen == 1;
    int descriptor = transfer->descriptor;
    if (direction == DIRECTION_IN && single)
        io_uring_prep_recv(entry, descriptor, first->iov_base, first->iov_len, MSG_DONTWAIT);
    else if (direction == DIRECTION_IN)
        io_uring_prep_recvmsg(entry, descriptor, &transfer->message, MSG_DONTWAIT);
    else if (single)
        io_uring_prep_send(entry, descriptor, first->iov_base, first->iov_len, SOCKET_FLAGS);
    else
        io_uring_prep_sendmsg(entry, descriptor, &transfer->message, SOCKET_FLAGS);
    io_uring_sqe_set_data(entry, transfer);
}

/* Returns how many of the first transfers it carried out. If that is not all, the rest are still in
 * the ring, which must never be submitted again. */
static size_t transfer_together(struct ring *ring, struct transfer *const *transfers, size_t count,
                                enum direction direction) {
    if (!ring || ring->broken || count < 2)
        return 0;
    for (size_t i = 0; i < count; i++)
        prepare(io_uring_get_sqe(&ring->uring), transfers[i], direction);
    size_t submitted = (size_t)max_i64(io_uring_submit(&ring->uring), 0);
    ring->broken = submitted < count;
    for (size_t done = 0; done < submitted;) {
        struct io_uring_cqe *completion = NULL;
        int status = io_uring_wait_cqe(&ring->uring, &completion);
        if (status == -EINTR)
            continue;
        INVARIANT(status == 0);
        ((struct transfer *)io_uring_cqe_get_data(completion))->result = completion->res;
        io_uring_cqe_seen(&ring->uring, completion);
        done++;
    }
    return submitted;
}
#else
struct ring *ring_open(void) {
    return NULL;
}

void ring_close(UNUSED struct ring *ring) {}

static size_t transfer_together(UNUSED struct ring *ring, UNUSED struct transfer *const *transfers,
                                UNUSED size_t count, UNUSED enum direction direction) {
    return 0;
}
#endif

void transfer_all(struct ring *ring, struct transfer *const *transfers, size_t count,
                  enum direction direction) {
    for (size_t i = 0; i < count; i++)
        transfers[i]->message.msg_iov = transfers[i]->vectors;
    for (size_t i = transfer_together(ring, transfers, count, direction); i < count; i++)
        transfer_one(transfers[i], direction);
}
