/* The interface between the loader and the driver of one kind of upstream.
 *
 * A client is one worker's pool of connections for one cache. It is used on that worker's thread
 * only, and never blocks it. The loader owns timeouts, queueing and retries; a driver just carries
 * requests. */
#pragma once
#include <event2/event.h>

#include "base/text.h"
#include "config/config.h"
#include "memory/blob.h"

#define UPSTREAM_NO_TTL (-1)

enum upstream_operation { UPSTREAM_LOAD, UPSTREAM_WRITE, UPSTREAM_DELETE };

enum upstream_status {
    UPSTREAM_OK,           /* found, written or deleted; deleting an absent key is OK too */
    UPSTREAM_NOT_FOUND,    /* loads only */
    UPSTREAM_NOT_MODIFIED, /* loads with a validator only */
    /* The rest are failures. */
    UPSTREAM_REFUSED,   /* a failure of this key or value that says nothing of the upstream */
    UPSTREAM_WITHDRAWN, /* as REFUSED, but it is denied or has moved, so any old value is dropped */
    UPSTREAM_NO_MEMORY, /* no room for a loaded value; the load comes again with a claim */
    UPSTREAM_FAILED,    /* a failure that counts towards opening the circuit breaker */
};

/* Valid during the callback only. */
struct upstream_reply {
    enum upstream_status status;
    struct blob *value; /* of a load that is OK; the callback retains it if it wants it */
    bool has_flags;
    uint32_t flags;
    /* Milliseconds, or UPSTREAM_NO_TTL. 0 means serve but do not keep. It also limits how long a
     * NOT_FOUND is remembered. */
    int64_t ttl;
    struct text validator; /* opaque to the loader, and at most VALIDATOR_MAX bytes */
    /* Packed hashes (base/tags.h), of a value or of a NOT_FOUND. A NOT_MODIFIED without any keeps
     * those that the value has. If they are too many, or unreadable, nothing is kept. */
    struct text tags;
    bool tags_unreadable;
    /* The most milliseconds past its expiry that the value may stand in for a failed load.
     * A NOT_MODIFIED without a limit keeps the one that the value came with. On a failure, it
     * applies to the value that is already held. */
    bool has_stale_limit;
    int64_t stale_limit;

    /* These four are for failures. */
    const char *cause;    /* for the log; never holds a secret */
    int64_t retry_after;  /* milliseconds before the upstream wants to be asked again, or 0 */
    size_t memory_wanted; /* of NO_MEMORY: the value's length, or 0 if that is not known */
    bool unreachable;     /* of FAILED: no connection could be made, so the key is not to blame */

    /* With any status: the client's connections should be replaced, as after a failover. A load
     * that was REFUSED or FAILED is then sent once more, and so is a write that was REFUSED. So
     * never set this on a REFUSED write that the upstream may have carried out. */
    bool outdated;
};

/* The loader keeps it, and all it points to, alive until `done` is called or it is cancelled. */
struct upstream_request {
    enum upstream_operation operation;
    struct text key; /* any bytes, NUL included */
    struct text id;  /* what {id} and $1 stand for: see config/pattern.h; may be empty */
    /* The cache's, which the key matches. NULL gives {key} and {id} alone. */
    const struct pattern *pattern;
    struct text validator; /* from an earlier reply, or empty */
    struct blob *value;    /* value, flags, tags and ttl are for writes */
    uint32_t flags;
    struct text tags; /* packed, or TAGS_UNKNOWN (base/tags.h) */
    int64_t ttl;      /* milliseconds above 0, or UPSTREAM_NO_TTL */
    uint64_t writer;  /* of a write, for a larder's notice of it (catalog/notice.h); or 0 */
    struct reserve_claim *claim; /* for blob_create and blob_resize; may be NULL */
    /* Called once, from the event loop and never from inside submit or cancel. It may submit and
     * cancel other requests and free this one, but does not close the client. */
    void (*done)(struct upstream_request *request, const struct upstream_reply *reply);
    void *driver_state;
};

struct upstream_client;

struct upstream_driver {
    const char *scheme;
    bool keeps_lifetimes; /* a write's ttl ends the value there too */
    /* Checks the URL and the other settings without using the network. */
    bool (*check)(const struct cache_config *config, struct error *error);
    /* Connects to nothing yet. `config` outlives the client. NULL means out of memory. */
    struct upstream_client *(*open)(struct event_base *base, const struct cache_config *config);
    /* Requests submitted in one turn of the loop travel together where the protocol allows.
     * False means out of memory, and that `done` will not be called. */
    bool (*submit)(struct upstream_client *client, struct upstream_request *request);
    /* Gives up on a request that timed out, and on its connection if that has hung. `done` is
     * not called, and the driver never touches the request again. */
    void (*cancel)(struct upstream_client *client, struct upstream_request *request);
    /* With no request outstanding. */
    void (*close)(struct upstream_client *client);
};

/* Finds the driver for the cache's URL and has it check the settings. Main thread only: a driver's
 * library is initialised here, when first needed. */
const struct upstream_driver *upstream_prepare(const struct cache_config *config,
                                               struct error *error);
