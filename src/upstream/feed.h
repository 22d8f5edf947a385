/* A feed is a connection on which a source says what has changed. There is one driver for each
 * kind of source: larder, Redis and PostgreSQL.
 *
 *     connect --> on_subscribed --> on_notice, on_heartbeat ... --> on_failure --> disconnect
 *
 * A driver just carries notices; timeouts and retries are the caller's (loader/follower.h). A feed
 * is used on its event loop's thread only, and never blocks it. */
#pragma once
#include <event2/event.h>

#include "catalog/notice.h"
#include "config/config.h"

/* A handler must not call the driver. */
struct feed_listener {
    /* Every change from here on will be heard of, and with `resumed`, also those since the last
     * connection. `source` is the id of a larder, or 0. */
    void (*on_subscribed)(struct feed_listener *listener, bool resumed, uint64_t source);
    /* Its keys are the source's. */
    void (*on_notice)(struct feed_listener *listener, const struct notice *notice);
    /* A notice that makes no sense, and could therefore be about anything. */
    void (*on_bad_notice)(struct feed_listener *listener, struct text quote);
    /* All that the source had announced when ask_for_heartbeat was called has been passed on. */
    void (*on_heartbeat)(struct feed_listener *listener);
    /* The last call for this connection. It may come from inside any call to the driver. */
    void (*on_failure)(struct feed_listener *listener, const char *cause);
};

struct feed;

struct feed_driver {
    const char *name;
    /* Checks the URL in `follow` without using the network. Gives the template that makes the
     * source's key from the cache's, or NULL if the URL has none. */
    bool (*check)(const struct cache_config *config, const char **template, struct error *error);
    /* Connects to nothing yet. Keys without the `prefix` are of no interest. The arguments outlive
     * the feed. NULL means out of memory. */
    struct feed *(*open)(struct event_base *base, const struct cache_config *config,
                         struct text prefix, struct feed_listener *listener);
    void (*connect)(struct feed *feed);
    /* Once subscribed, and one at a time. */
    void (*ask_for_heartbeat)(struct feed *feed);
    /* Harmless without a connection. */
    void (*disconnect)(struct feed *feed);
    void (*close)(struct feed *feed);
};

/* What a cache's `follow` comes to. */
struct feed_plan {
    const struct feed_driver *driver;
    const char *template;   /* makes the source's key from the cache's; see config/template.h */
    bool loads_from_larder; /* the upstream may be the very larder that is followed */
    bool shares_keys;       /* that holds, and both URLs have the same template */
};

/* Finds the driver and has it check the settings. Main thread only, after upstream_prepare. */
bool feed_prepare(const struct cache_config *config, struct feed_plan *plan, struct error *error);

bool feed_uses_ca_file(const struct cache_config *config);

extern const struct feed_driver larder_feed_driver;
extern const struct feed_driver redis_feed_driver;
extern const struct feed_driver postgresql_feed_driver;

#define FEED_CAUSE_MOVED "the host's name has moved to another address"
