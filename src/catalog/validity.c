#include "catalog/validity.h"

#include "catalog/purge_sweep.h"
#include "config/template.h"

/* A larder that is cut off tells its followers of a gap at least once a second. */
enum { SAME_OUTAGE_MILLISECONDS = 5000 };

static bool same_setting(const char *a, const char *b) {
    return a && b ? strcmp(a, b) == 0 : a == b;
}

/* Whether every key keeps its cache, and that cache its `tags` and `follow`. */
static bool has_same_rules(const struct config *old, const struct config *config) {
    if (old->cache_count != config->cache_count)
        return false;
    for (size_t i = 0; i < old->cache_count; i++) {
        const struct cache_config *a = &old->caches[i];
        const struct cache_config *b = &config->caches[i];
        if (!same_setting(a->name, b->name) || !same_setting(a->prefix, b->prefix) ||
            !same_setting(a->pattern, b->pattern) || !same_setting(a->tags, b->tags) ||
            !same_setting(a->follow, b->follow))
            return false;
    }
    return true;
}

static bool has_any_rule(const struct config *config) {
    for (size_t i = 0; i < config->cache_count; i++)
        if (config->caches[i].tags || config->caches[i].follow)
            return true;
    return false;
}

/* Keys pass only from a cache that has gone, has other keys, or has moved in the file's order. */
bool validity_keys_may_pass(const struct config *before, const struct config *after) {
    size_t kept = 0;
    for (size_t i = 0; i < after->cache_count && kept < before->cache_count; i++)
        kept += pattern_same_keys(&before->caches[kept].keys, &after->caches[i].keys);
    return kept < before->cache_count;
}

static bool had_same_tags(const struct config *old, const struct cache_config *cache) {
    for (size_t i = 0; i < old->cache_count; i++)
        if (pattern_same_keys(&old->caches[i].keys, &cache->keys))
            return same_setting(old->caches[i].tags, cache->tags);
    return false;
}

/* A follower's copy has the tags that its key had here when it was loaded. It would survive a purge
 * of a tag that the key has gained since, so followers must load such keys again. */
static void announce_new_tags(struct catalog *catalog, const struct config *config) {
    bool keys_pass = validity_keys_may_pass(catalog->config, config);
    for (size_t i = 0; i < config->cache_count; i++) {
        const struct cache_config *cache = &config->caches[i];
        if (cache->tags && (keys_pass || !had_same_tags(catalog->config, cache)))
            change_log_announce(&catalog->changes, NOTICE_GAP, cache->keys.head);
    }
}

/* Earlier purges must be judged by the rules of their time. Otherwise an entry would come back when
 * its key loses a tag, or be lost when it gains one. */
void validity_prepare_reload(struct catalog *catalog, const struct config *config, int64_t now) {
    const struct config *old = catalog->config;
    if (!old || has_same_rules(old, config) || !(has_any_rule(old) || has_any_rule(config)))
        return;
    if (has_any_rule(old))
        purge_sweep_at_once(catalog, now);
    catalog->retagged = catalog->purges.last_tick;
    announce_new_tags(catalog, config);
}

void validity_configure(struct catalog *catalog) {
    catalog->any_following = false;
    for (size_t i = 0; i < catalog->store_count; i++)
        store_check_every_entry(catalog->stores[i].store, false);
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache *cache = catalog->routes.caches[i];
        catalog->any_following |= cache->config->follow != NULL;
        if (validity_needs_stamp(cache))
            store_check_every_entry(cache->store, true);
    }
    purges_set_memory(&catalog->purges, catalog->limits.memory);
}

/* What a purge of a tag in one cache is recorded under. */
static uint64_t hash_in_cache(const struct cache *cache, uint64_t hash) {
    return hash_remix(hash + cache->id + 1);
}

bool catalog_purge_tag(struct catalog *catalog, const struct cache *cache, uint64_t hash) {
    return purges_add(&catalog->purges, cache ? hash_in_cache(cache, hash) : hash, clock_now());
}

bool validity_add_key_tags(struct tag_set *set, const struct cache *cache, struct text key) {
    if (!cache->config->tags)
        return true;
    struct key_parts parts = pattern_take_apart(&cache->config->keys, key);
    for (struct text rest = text_of(cache->config->tags); rest.length;) {
        char filled[TAG_LENGTH_MAX + 1];
        struct text tag =
            template_fill(filled, sizeof filled, tags_next(&rest, ','), &parts, TEMPLATE_PLAIN);
        /* Nobody can purge a tag that comes out too long, so the entry does without it. */
        if (tag.data && !tag_set_add(set, tag_hash(tag)))
            return false;
    }
    return true;
}

static bool any_purged(const struct purges *purges, const struct cache *cache, struct text tags,
                       uint64_t stamp) {
    for (size_t i = 0; i < tags_count(tags); i++) {
        uint64_t hash = tags_at(tags, i);
        if (purges_include(purges, hash, stamp))
            return true;
        if (cache->config->follow && purges_include(purges, hash_in_cache(cache, hash), stamp))
            return true;
    }
    return false;
}

static bool any_key_tag_purged(const struct catalog *catalog, const struct cache *cache,
                               const struct entry *entry) {
    struct tag_set set;
    set.count = 0;
    validity_add_key_tags(&set, cache, entry->key);
    uint64_t since = max_u64(entry->stamp, catalog->retagged);
    return any_purged(&catalog->purges, cache, tag_set_packed(&set), since);
}

/* An entry stands in for a limited time after it expired, and a later gap must not start that time
 * again. So gaps in quick succession all count from the first, and any other gap drops the entries
 * that the one before it had expired. Readers take the three fields in the opposite order. */
void validity_note_gap(struct catalog *catalog, struct cache *cache, int64_t now) {
    uint64_t last_gap = cache->subscribed;
    if (now - stamp_moment(last_gap) > SAME_OUTAGE_MILLISECONDS) {
        cache->purged = max_u64(cache->purged, last_gap);
        cache->heard_before_gap = cache->heard_at;
    }
    cache->subscribed = purges_tick(&catalog->purges, now);
}

/* The first moment at which a cache that follows can no longer vouch for the entry. */
static int64_t trusted_until(const struct cache *cache, const struct entry *entry) {
    /* A gap is recorded before `heard_at` moves past it, so `heard_at` is read first. */
    int64_t heard_at = LOAD_ACQUIRE(&cache->heard_at);
    uint64_t subscribed = LOAD_ACQUIRE(&cache->subscribed);
    bool before_gap = entry->stamp < subscribed;
    if (before_gap)
        heard_at = LOAD_ACQUIRE(&cache->heard_before_gap);
    int64_t until = max_i64(heard_at, stamp_moment(entry->stamp)) + cache->config->follow_timeout;
    return before_gap ? min_i64(until, stamp_moment(subscribed)) : until;
}

bool validity_check(void *context, struct entry *entry, int64_t now) {
    const struct catalog *catalog = context;
    bool any_purge = purges_any_since(&catalog->purges, entry->stamp);
    if (LIKELY(!any_purge && !catalog->any_following))
        return true;
    const struct cache *cache = catalog_route(catalog, entry->key);
    if (cache->config->follow) {
        int64_t until = trusted_until(cache, entry);
        if (entry->stamp < LOAD_ACQUIRE(&cache->purged))
            return false;
        /* The caller's `now` may be from just before the subscription. */
        bool lapsed = until <= now || entry->stamp < LOAD_ACQUIRE(&cache->subscribed);
        if (lapsed && min_i64(until, now) < entry_deadline(entry))
            entry->cutoff = min_i64(until, now);
        /* Look again: `heard_at` may vouch for a purge that came after the first look. */
        any_purge = purges_any_since(&catalog->purges, entry->stamp);
    }
    if (!any_purge)
        return true;
    if (any_purged(&catalog->purges, cache, entry->tags, entry->stamp))
        return false;
    return !cache->config->tags || !any_key_tag_purged(catalog, cache, entry);
}

bool validity_check_arrival(struct catalog *catalog, const struct entry *entry, int64_t now) {
    /* It began before a purge, and under rules that are gone. */
    if (entry->stamp < catalog->retagged)
        return false;
    struct entry checked = *entry;
    if (!validity_check(catalog, &checked, now) || checked.cutoff != entry->cutoff)
        return false;
    bool has_tags = entry->tags.length || catalog_route(catalog, entry->key)->config->tags;
    /* `forgotten` rises before any record is dropped, so it is read after the records. */
    return !has_tags || entry->stamp >= catalog->purges.forgotten;
}
