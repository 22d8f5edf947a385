/* The sockets that `stats conns` lists. Any thread may add, remove and visit. */
#pragma once
#include <netinet/in.h>
#include <pthread.h>

#include "base/list.h"

enum peer_state {
    PEER_LISTENING,
    PEER_IDLE,
    PEER_RECEIVING,
    PEER_SENDING,
    PEER_WAITING,
    PEER_WATCHING
};

struct peer {
    struct list link;
    const char *listener; /* as in "tcp:127.0.0.1:11211" */
    union {
        struct sockaddr any; /* AF_UNSPEC for a listener */
        struct sockaddr_in v4;
        struct sockaddr_in6 v6;
    } address;
    int descriptor;
    _Atomic uint8_t state;
    _Atomic int64_t active_at;
};

struct connection_list {
    pthread_mutex_t lock;
    struct list all;
};

void connection_list_init(struct connection_list *peers);
void connection_list_add(struct connection_list *peers, struct peer *peer);
void connection_list_remove(struct connection_list *peers, struct peer *peer);
void connection_list_each(struct connection_list *peers,
                          void (*visit)(void *context, const struct peer *peer), void *context);

/* Writes the client's address and returns its port; both are empty for a Unix socket. */
unsigned peer_host(const struct peer *peer, char host[INET6_ADDRSTRLEN]);
