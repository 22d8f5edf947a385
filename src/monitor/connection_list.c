#include "monitor/connection_list.h"

#include <arpa/inet.h>

void connection_list_init(struct connection_list *peers) {
    pthread_mutex_init(&peers->lock, NULL);
    list_init(&peers->all);
}

void connection_list_add(struct connection_list *peers, struct peer *peer) {
    pthread_mutex_lock(&peers->lock);
    list_append(&peers->all, &peer->link);
    pthread_mutex_unlock(&peers->lock);
}

void connection_list_remove(struct connection_list *peers, struct peer *peer) {
    pthread_mutex_lock(&peers->lock);
    list_remove(&peer->link);
    pthread_mutex_unlock(&peers->lock);
}

void connection_list_each(struct connection_list *peers,
                          void (*visit)(void *context, const struct peer *peer), void *context) {
    pthread_mutex_lock(&peers->lock);
    LIST_EACH (node, &peers->all)
        visit(context, CONTAINER_OF(node, struct peer, link));
    pthread_mutex_unlock(&peers->lock);
}

unsigned peer_host(const struct peer *peer, char host[INET6_ADDRSTRLEN]) {
    int family = peer->address.any.sa_family;
    host[0] = '\0';
    if (family != AF_INET && family != AF_INET6)
        return 0;
    inet_ntop(family,
              family == AF_INET ? (const void *)&peer->address.v4.sin_addr
                                : &peer->address.v6.sin6_addr,
              host, INET6_ADDRSTRLEN);
    return ntohs(family == AF_INET ? peer->address.v4.sin_port : peer->address.v6.sin6_port);
}
