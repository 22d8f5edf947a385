/* Whether an entry may still be served, in the light of purges and of what its cache has heard from
 * the source that it follows.
 *
 * An entry is *purged* if a tag of its own, or one that its cache's `tags` setting gives its key,
 * has been purged since its stamp (purges.h). Tags from the setting are worked out when they are
 * needed, so they take no room and cover entries that are older than the setting.
 *
 * In a cache that follows, an entry is also purged if it is older than the cache's `purged` tick.
 * It is *expired* if it is older than the `subscribed` tick, which is that of the last gap. It also
 * expires when follow_timeout has passed since its stamp or since `heard_at`, whichever is later.
 * Only an expired entry can stand in for a failed load. */
#pragma once
#include "base/tags.h"
#include "catalog/catalog.h"

/* Whether all entries of this cache need a stamp. Otherwise only those with tags do. */
static inline bool validity_needs_stamp(const struct cache *cache) {
    return cache->config->tags || cache->config->follow;
}

/* Whether a reload may hand keys to a cache whose own prefix or pattern stays the same. */
bool validity_keys_may_pass(const struct config *before, const struct config *after);
/* Before the caches are configured anew. No other thread may be running. */
void validity_prepare_reload(struct catalog *catalog, const struct config *config, int64_t now);
/* After the caches have been configured. No other thread may be running. */
void validity_configure(struct catalog *catalog);

/* The stores' check; `context` is the catalog. The rest are called inside an epoch too. */
bool validity_check(void *context, struct entry *entry, int64_t now);
/* For a value whose write or load began a while ago, and is about to be stored: whether it is
 * neither purged nor expired by its source's silence. Call it with the key's segment locked. */
bool validity_check_arrival(struct catalog *catalog, const struct entry *entry, int64_t now);

/* Adds the tags that the cache's setting gives the key. False if that makes too many. */
bool validity_add_key_tags(struct tag_set *set, const struct cache *cache, struct text key);

/* Expires every entry of a cache that follows, as notices may have been missed. Main thread. */
void validity_note_gap(struct catalog *catalog, struct cache *cache, int64_t now);

/* Purges a tag in one cache that follows, or in all if `cache` is NULL. Returns false, having done
 * nothing, while too many purges are waiting for the sweep. Any thread. */
bool catalog_purge_tag(struct catalog *catalog, const struct cache *cache, uint64_t hash);
