/* Turns misses into upstream requests, one for each key however many clients ask.
 *
 * A load or refresh in progress is a flight. Flights are kept in a striped table that all workers
 * share. The first miss starts one on its own worker's loop, and later misses wait for it; it
 * belongs to no connection. When it lands, each waiter is called on its own worker.
 *
 * A stripe's lock orders the three things that must not cross: a miss checking the store and
 * joining a flight; a flight storing its result and leaving the table; and a write changing the
 * store and taking the key's flight out of the table. A flight taken out that way still answers
 * those who were waiting, but stores nothing and gains no waiters.
 *
 * Lock order: stripe, then segment. Calls that take a probe are made inside an epoch; callbacks run
 * outside one. */
#pragma once
#include "base/list.h"
#include "base/mailbox.h"
#include "catalog/catalog.h"

struct loader;
struct stripe;
struct waiter;

/* What the loader keeps for one worker. Used on that worker's thread only. */
struct loader_worker {
    struct loader *loader;
    struct event_base *base;
    struct mailbox *mailbox;
    unsigned index;
    bool stopping;
    uint64_t random;
    struct list calls;   /* requests started here and not finished */
    struct list clients; /* connection pools opened here */
};

/* Checks every upstream in a configuration, without using the network. Main thread. */
bool loader_check(const struct config *config, struct error *error);
struct loader *loader_create(struct catalog *catalog, struct error *error);
/* After the catalog is configured, with the workers paused. A cache whose settings are unchanged
 * keeps its flights and its breaker, but gets new connections. Every key's back-off ends. On
 * failure some cache is left without its upstream. */
bool loader_configure(struct loader *loader, struct error *error);
void loader_destroy(struct loader *loader);

void loader_worker_init(struct loader_worker *worker, struct loader *loader, unsigned index,
                        struct event_base *base, struct mailbox *mailbox);
/* Now and then: closes the pools that are out of date and have no request left. */
void loader_worker_tidy(struct loader_worker *worker);
/* Fails all that is in flight. Mailboxes must be drained afterwards, and then the pools tidied. */
void loader_worker_stop(struct loader_worker *worker);

enum load_status {
    LOAD_FOUND,
    LOAD_NOT_FOUND,
    LOAD_FAILED,
    LOAD_OUTDATED, /* from a callback: it was purged on the way, so the read must be made again */
    LOAD_PENDING,  /* still in flight; from a callback, it means that load_wait has passed */
};

/* A value that is served but not stored gets a CAS of its own from here up. It must match no other
 * version, and to the binary protocol 0 would mean any. */
#define LOAD_UNSTORED_CAS ((uint64_t)1 << 62)

/* `entry` is set for LOAD_FOUND, and valid during the call. */
typedef void load_callback(void *context, enum load_status status, const struct entry *entry);

/* For a key that just missed. This returns LOAD_PENDING with a waiter, and `done` is called later
 * unless that is abandoned. Any other status is the answer: a value has arrived meanwhile, or the
 * key is backing off. `entry` is filled in for LOAD_FOUND. `asked` is the stamp (catalog/purges.h)
 * of when the client first asked: a load that began no earlier is never outdated for it. */
enum load_status loader_load(struct loader_worker *worker, struct cache *cache,
                             const struct probe *probe, int64_t now, uint64_t asked,
                             struct entry *entry, load_callback *done, void *context,
                             struct waiter **waiting);
void loader_abandon(struct waiter *waiter);

static inline bool loader_refresh_due(const struct cache *cache, const struct entry *entry,
                                      int64_t now) {
    int64_t interval = cache->config->refresh_after_write;
    return interval && now >= entry->retry_at &&
           (!entry->written || now - entry->written >= interval);
}
/* Starts a reload, unless one is in flight or, without `forced`, it is no longer due. */
void loader_refresh(struct loader_worker *worker, struct cache *cache, const struct probe *probe,
                    int64_t now, bool forced);

/* Brackets a change to a key whose cache has an upstream. */
struct stripe *loader_begin_write(struct loader *loader, const struct probe *probe);
void loader_end_write(struct stripe *stripe, const struct probe *probe, bool supersedes_loads);
/* Before removing many keys: no load begun so far under this prefix will be stored or joined. */
void loader_supersede(struct loader *loader, struct text prefix);
/* The same for the keys that a followed source has changed, whose write-throughs in flight are not
 * stored either. `covers` runs under a stripe's lock. */
void loader_outdate_where(struct loader *loader,
                          bool (*covers)(struct text key, const void *context),
                          const void *context);
