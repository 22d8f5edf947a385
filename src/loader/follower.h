/* Keeps each cache that has `follow` subscribed to its source. Followers run on the main thread.
 *
 *     WAITING --> CONNECTING --> SUBSCRIBED          and from either of those, BROKEN --> WAITING
 *
 * A follower asks for a heartbeat four times in each follow_timeout. The answer proves that it has
 * heard of every change announced before it *asked*, however long the answer took, and that moment
 * becomes the cache's `heard_at`. Reads compare that with the clock themselves, so promise 12 holds
 * even if this thread is held up. A subscription that cannot resume the last one is a *gap*, after
 * which no earlier entry is trusted. */
#pragma once
#include "loader/loader.h"

/* Checks every `follow` in a configuration, without using the network. Main thread. */
bool followers_check(const struct config *config, struct error *error);
/* After the loader is configured, with the workers paused or not started. A cache that follows
 * what it did before keeps its connection. On failure some cache stays cut off. */
bool followers_configure(struct loader *loader, struct event_base *base, struct error *error);
/* With the workers stopped. */
void followers_stop(struct loader *loader);

/* Whether every cache that is cut off has lately said so in the change log. Until then, this larder
 * must give its own followers no heartbeat. Any thread. */
bool followers_have_reported(const struct catalog *catalog, int64_t now);

struct follower_status {
    const char *source; /* its kind */
    bool following;     /* subscribed, and heard from within follow_timeout */
    int64_t silence;    /* milliseconds since it was last heard from, or since following began */
    struct error cause; /* why it is not following */
};

/* Any thread. */
struct follower_status follower_status(struct follower *follower, int64_t now);
