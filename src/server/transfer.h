/* Reads or writes for many sockets at once: in one system call through io_uring, or one by one
 * where the kernel or a container runtime does not allow that. Nothing blocks, and everything is
 * finished on return. One thread only. */
#pragma once
#include <sys/socket.h>

#include "base/common.h"

enum { TRANSFERS_MAX = 32, TRANSFER_VECTORS = 32 };

struct transfer {
    int descriptor;
    ssize_t result;        /* bytes, or a negated errno */
    struct msghdr message; /* the caller sets msg_iovlen */
    struct iovec vectors[TRANSFER_VECTORS];
};

struct ring;

/* NULL if io_uring cannot be used, which the other calls accept. */
struct ring *ring_open(void);
void ring_close(struct ring *ring);

enum direction { DIRECTION_IN, DIRECTION_OUT };
void transfer_all(struct ring *ring, struct transfer *const *transfers, size_t count,
                  enum direction direction);

static inline size_t transfer_size(const struct transfer *transfer) {
    size_t size = 0;
    for (size_t i = 0; i < transfer->message.msg_iovlen; i++)
        size += transfer->vectors[i].iov_len;
    return size;
}
