/* The loader's shared table, for the files of this folder. */
#pragma once
#include "loader/back_off.h"
#include "loader/loader.h"
#include "loader/source.h"

enum { STRIPES = 1024 };

struct stripe {
    pthread_mutex_t lock;
    struct list flights;
    /* Write-throughs in order of arrival. Of those for one key, only the first may be sent. */
    struct list tickets;
    struct failing_keys failing;
};

struct loader {
    struct catalog *catalog;
    _Atomic uint64_t unstored_cas;
    struct stripe stripes[STRIPES];
};

struct flight {
    struct list link;    /* in its stripe, until it lands or is superseded */
    struct list waiters; /* this, `link` and `landed` are guarded by the stripe's lock */
    bool landed;
    bool refreshes; /* it did not begin with a miss */
    bool awaited;   /* a client has asked for it; also guarded */
    bool stale;     /* the outcome is an expired value standing in */
    /* A purge has overtaken it, so it answers only those who asked before it began. */
    bool outdated;
    uint64_t stamp; /* when it began */
    struct stripe *stripe;
    _Atomic unsigned references; /* the call's, and each waiter's */
    struct call call;
    uint64_t hash;
    int64_t started_us;
    enum load_status status;
    struct entry entry; /* the value that a 304 would confirm, and then the outcome */
    char *tags;         /* a copy of the outcome's */
    char bytes[];       /* the key, and the validator that was sent */
};

static inline struct stripe *stripe_lock(struct loader *loader, uint64_t hash) {
    struct stripe *stripe = &loader->stripes[hash % STRIPES];
    pthread_mutex_lock(&stripe->lock);
    return stripe;
}

static inline struct flight *stripe_find(struct stripe *stripe, const struct probe *probe) {
    LIST_EACH (node, &stripe->flights) {
        struct flight *flight = CONTAINER_OF(node, struct flight, link);
        if (flight->hash == probe->hash && text_equal(flight->call.request.key, probe->key))
            return flight;
    }
    return NULL;
}

/* Whether an expired entry may be served in place of a load that failed. */
static inline bool may_stand_in(const struct cache *cache, const struct entry *entry, int64_t now) {
    return cache->config->stale_if_error && entry_end(entry) > now;
}

/* Decides the outcome from the reply, and stores it unless the flight was superseded. Needs the
 * stripe's lock and an epoch. */
void load_result_apply(struct flight *flight, const struct upstream_reply *reply,
                       const struct value *compressed /* the reply's value, or NULL */);
