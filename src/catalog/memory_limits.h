/* The memory controller: the one place that turns `memory` into limits, for each store and for the
 * reserve (memory/reserve.h). docs/architecture.md has a drawing.
 *
 * The settings give each store a *share*. A cache with its own `memory` has that. What is left is
 * cut into equal *parts*, one for each store without a `memory`. One of those, normally the shared
 * store, is the *flexible* store; the others are *borrowers*. The limits follow from one rule:
 *
 *   Every other store's limit is its share, and the flexible store gets all that remains after the
 *   reserve, the overhead, those shares, and as much of their parts as the borrowers really hold.
 *   If that is less than half a part, all stores shrink by the same fraction.
 *
 * For example, with 100 MiB, a cache that has 40, and one borrower, a part is 30. If the borrower
 * holds 10 and the reserve 5, the flexible store's limit is 100 - 40 - 10 - 5 = 45.
 *
 * *Overhead* is resident memory that nothing accounts for, such as gaps between large values; the
 * controller measures it. It also lowers a soft cache's share while the machine is short of memory.
 *
 * What the reserve or a borrower takes is made room for at once, by the workers, so that the cost
 * falls on the request. A limit that falls for any other reason may fall by gigabytes, so it falls
 * a step at a time, in memory_limits_step. */
#pragma once
#include <pthread.h>

#include "config/config.h"
#include "config/host_memory.h"
#include "store/store.h"

struct cache;

struct managed_store {
    struct store *store;
    const struct cache *owner; /* NULL for the store that caches share */
    const struct store_config *config;
    bool soft;

    /* The flash mover's. */
    bool flash_moving;
    uint32_t flash_segment;

    /* The rest is the controller's. */
    bool borrows; /* only what it holds is taken from the flexible store */
    int64_t share;
    int64_t given_up;       /* of its share, because the machine is short of memory */
    int64_t allowed;        /* the share less that, which it follows in steps when that falls */
    uint64_t allowed_items; /* follows max_items in the same way */
};

struct memory_limits {
    /* These change only while the workers are paused. */
    const struct config *config;
    struct managed_store *stores; /* the shared store is first */
    size_t store_count;
    struct managed_store *flexible;
    bool any_borrower;

    _Atomic uint64_t memory;
    _Atomic int64_t made_room_for; /* what the reserve and the borrowers held at the last look */
    _Atomic int64_t fraction;      /* of their shares that the stores get, in 65,536ths */

    /* Guards the rest, and the controller's fields in each store. Taken after a segment's lock. */
    pthread_mutex_t lock;
    int64_t part;
    int64_t overhead;
    int64_t least_overhead; /* for libraries and the workers' buffers */
    int64_t excused;        /* bytes that the stores are still to give up, a step at a time */
    uint64_t purges_seen, calm_reviews;
};

/* What the settings ask of one of the stores. */
struct store_settings memory_limits_settings(const struct config *config, uint64_t memory,
                                             const struct store_config *store);
/* Why the configuration cannot do with that much memory, or NULL. */
const char *memory_limits_objection(const struct config *config, uint64_t memory);

/* Takes charge of the stores, whose first four fields are set. `allowed` and `given_up` are kept
 * from before a reload, or are 0. No other thread may be running. */
void memory_limits_configure(struct memory_limits *limits, const struct config *config,
                             uint64_t memory, struct managed_store *stores, size_t store_count,
                             int64_t now);
/* There must be no objection. Any thread. */
void memory_limits_set_memory(struct memory_limits *limits, uint64_t memory);

/* Whether the reserve or a borrower has taken memory that no room has been made for. */
bool memory_limits_unsettled(const struct memory_limits *limits);
/* Sets the limits afresh from what is held now, and evicts nothing. */
void memory_limits_update(struct memory_limits *limits);
/* For after store_put has refused an entry. A store that cannot evict may have lacked only the room
 * that was made for the reserve: for memory that has been released since, or for this very value.
 * So this tries once more without that room, and returns whether the entry was stored. */
bool memory_limits_put_again(struct memory_limits *limits, struct transaction *transaction,
                             struct entry *entry, enum put_kind kind);
/* Makes that room, and is cheap when there is none to make. Inside an epoch, holding no lock. */
void memory_limits_settle(struct memory_limits *limits, int64_t now);
/* Takes one step towards limits that have fallen, and returns false if there are none. Inside an
 * epoch, holding no lock. */
bool memory_limits_step(struct memory_limits *limits, int64_t now);

/* The rest are for the thread that does the upkeep.
 * Several times a second: gives the stores what has been freed, and checks resident memory. */
void memory_limits_review(struct memory_limits *limits);
bool memory_limits_any_soft(const struct memory_limits *limits);
/* Soft caches shrink while under a tenth of the machine's memory is available, and may grow again
 * once over a fifth is. */
void memory_limits_review_host(struct memory_limits *limits, const struct host_memory *host);
