/* Applies a source's notices to the cache that follows it, and passes them on to this larder's own
 * followers. Main thread only.
 *
 * Most notices take effect at once. The rest become *chores*: a prefix or a key that only a scan of
 * the cache can find, or a tag for which the table of purges has no room yet. Chores are gathered
 * into batches, so that one scan serves many. One batch runs while the next fills. If too many are
 * waiting, the whole cache is purged instead.
 *
 * A heartbeat counts only when every notice before it has taken effect. A notice is passed on only
 * when it has taken effect, because a follower could otherwise load the old value from here again.
 */
#pragma once
#include "loader/key_map.h"
#include "loader/loader.h"
#include "upstream/feed.h"

struct chore_batch;

struct invalidator {
    struct loader *loader;
    struct cache *cache;
    struct feed_plan plan;
    struct key_map map;
    struct chore_batch *running, *waiting; /* either may be NULL */
};

/* `settings` outlive it. */
void invalidator_init(struct invalidator *invalidator, struct loader *loader, struct cache *cache,
                      const struct cache_config *settings, struct feed_plan plan);
void invalidator_destroy(struct invalidator *invalidator);

void invalidator_apply(struct invalidator *invalidator, const struct notice *notice);
/* Everything that the source announced before this moment has been given to invalidator_apply. */
void invalidator_heard(struct invalidator *invalidator, int64_t moment);
/* For a cache that is cut off: tells this larder's followers that they may be missing changes.
 * `source` is the id of the larder that is followed, or 0. */
void invalidator_cut_off(struct invalidator *invalidator, uint64_t source);

static inline bool invalidator_has_chores(const struct invalidator *invalidator) {
    return invalidator->running || invalidator->waiting;
}
/* Works on the chores for a moment. Returns false if it is only waiting for room for a purge. */
bool invalidator_work(struct invalidator *invalidator);
