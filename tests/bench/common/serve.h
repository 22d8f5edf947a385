/* The listener and event loop of the floor and the origin. Sockets block, which is safe because
 * they are read only when ready, and the other end never stops reading. */
#pragma once
#include "data.h"

#include <event2/event.h>

enum { SERVE_PENDING_MAX = 4096 };

struct peer {
    int socket;
    struct event *readable;
    struct event *timer;     /* made by the handler if it needs one, and freed with the peer */
    char key[DATA_KEY_SIZE]; /* what the timer is about */
    size_t skip;             /* bytes still to come that the handler does not want to see */
    size_t pending_size;
    char pending[SERVE_PENDING_MAX];
};

/* Returns how many bytes it used, which may be more than have arrived. What it leaves is offered
 * again when more comes. */
typedef size_t serve_handler(struct peer *peer, const char *input, size_t size);

/* Listens on loopback until the process is ended. */
_Noreturn void serve_forever(const char *port, serve_handler *handler);
