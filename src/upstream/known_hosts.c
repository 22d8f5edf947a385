#include "upstream/known_hosts.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/list.h"

/* Hosts come from the settings alone, so only a long series of reloads can reach this. */
enum { HOSTS_MAX = 1024 };

struct known_host {
    struct list link;
    struct addresses addresses;
    char name[];
};

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct list hosts = {&hosts, &hosts}; /* the last was looked up last */
static size_t host_count;

/* This and the next need the lock. */
static struct known_host *find(const char *name) {
    LIST_EACH (node, &hosts) {
        struct known_host *host = CONTAINER_OF(node, struct known_host, link);
        if (strcmp(host->name, name) == 0)
            return host;
    }
    return NULL;
}

static struct known_host *add(const char *name) {
    size_t size = strlen(name) + 1;
    struct known_host *host = malloc(sizeof *host + size);
    if (!host)
        return NULL;
    memcpy(host->name, name, size);
    if (host_count == HOSTS_MAX)
        free(CONTAINER_OF(list_pop(&hosts), struct known_host, link));
    else
        host_count++;
    list_append(&hosts, &host->link);
    return host;
}

void known_hosts_remember(const char *host, const struct addresses *addresses) {
    pthread_mutex_lock(&lock);
    struct known_host *known = find(host);
    if (!known)
        known = add(host);
    if (known) {
        known->addresses = *addresses;
        list_remove(&known->link);
        list_append(&hosts, &known->link);
    }
    pthread_mutex_unlock(&lock);
}

bool known_hosts_recall(const char *host, struct addresses *addresses) {
    pthread_mutex_lock(&lock);
    const struct known_host *known = find(host);
    if (known)
        *addresses = known->addresses;
    pthread_mutex_unlock(&lock);
    return known != NULL;
}
