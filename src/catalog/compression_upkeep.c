#include "catalog/compression_upkeep.h"

#include "catalog/flash_mover.h"
#include "store/cold_values.h"

/* With less memory than this, a cache could not win back the size of a codebook. */
#define MEMORY_LEAST (512 * KIB)
#define SAMPLE_LEAST (256 * KIB)
#define SAMPLE_MOST (4 * MIB)
#define SAMPLE_FORCED (8 * KIB)
#define STRETCH_MOST (64 * MIB)

enum {
    /* These three are shares of a cache's memory: one part in so many. */
    SAMPLE_SHARE = 64,
    STRETCH_SHARE = 8, /* see codec/drift.h */
    HOT_SHARE = 32,

    DICTIONARIES_CROWDED = 16, /* from here on, passes move all values to the newest codebook */
    DICTIONARIES_MOST = 32,    /* in a cache */
    SEEN_ENOUGH = 4096,        /* values, to tell that hardly any of a cache's are promising */
    PROMISING_SHARE = 32,      /* less than one part in so many of their bytes is hardly any */
    INDEX_BYTES = 12,          /* for each entry, roughly */

    REVIEW_MICROSECONDS = 4000,
    AWAIT_WRITES_MILLISECONDS = 500,
    HOT_MILLISECONDS = 60000,
    ENTRIES_A_MILLISECOND = 200, /* a hundredth of what a pass can look at */
    REST_FACTOR = 100, /* work that may gain nothing takes no more than one part in so many */
};

static uint64_t total(const struct cache *cache, enum cache_counter which) {
    /* The threads' parts of a gauge are read one by one, so their sum can dip below zero. */
    return (uint64_t)max_i64((int64_t)counters_since_start(&cache->counters, which), 0);
}

void compression_configure(struct catalog *catalog) {
    struct compression_upkeep *upkeep = &catalog->compression_upkeep;
    /* The cursors may belong to stores that have gone. */
    compression_pass_end(&upkeep->pass);
    upkeep->sampling = (struct sampling){0};
    for (size_t id = 0; id < catalog->cache_count; id++) {
        struct cache *cache = catalog->caches[id];
        if (cache->config && cache->config->compression == COMPRESSION_ZSTD)
            compression_switch_on(cache, &catalog->compression);
        else
            compression_switch_off(cache);
        if (cache->compression)
            cache->compression->pass_due = true;
    }
    if (upkeep->learner && !upkeep->learner->compression)
        upkeep->learner = NULL;
}

/* `saved` is what compression saves in the whole of the cache's store, and `kept_free` is room that
 * entries never get there. */
static void review_cache(const struct cache *cache, uint64_t saved, int64_t kept_free) {
    struct cache_compression *own = cache->compression;
    bool forced = own->shared->forced;
    uint64_t held = max_u64(store_leased(cache->store), 1);
    uint64_t limit = (uint64_t)max_i64((int64_t)held + store_spare(cache->store) - kept_free, 1);
    double share = (double)total(cache, COUNT_BYTES) / (double)held;
    own->memory = (uint64_t)(share * (double)limit);
    own->hot_bytes_most = (int64_t)(own->memory / HOT_SHARE);
    own->half_full = held + saved >= limit / 2;
    own->urgent_below = kept_free + (int64_t)limit / 8;
    /* Holes and the lessons' own memory come and go, so a tight store stays so a little longer. */
    bool tight = forced || held + saved >= limit - limit / (own->tight ? 3 : 4);
    own->rewind_due |= tight && !own->tight;
    own->tight = tight;
    if (!tight || forced)
        own->writers_compress = forced;
}

static void review_store(const struct catalog *catalog, const struct store *store) {
    struct cache *const *caches = catalog->routes.caches;
    int64_t kept_free = catalog->flash ? (int64_t)flash_mover_kept_free(catalog, store) : 0;
    uint64_t saved = 0;
    for (size_t i = 0; i < catalog->routes.count; i++)
        if (caches[i]->store == store)
            saved += total(caches[i], COUNT_COMPRESSION_SAVED);
    for (size_t i = 0; i < catalog->routes.count; i++)
        if (caches[i]->store == store && caches[i]->compression)
            review_cache(caches[i], saved, kept_free);
}

/* Also for caches whose setting is off, as they may still hold compressed entries. Returns whether
 * any is on. */
static bool publish_figures(struct catalog *catalog) {
    uint64_t held = 1;
    uint64_t saved = 0;
    bool any_on = false;
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache *cache = catalog->routes.caches[i];
        uint64_t saved_here = total(cache, COUNT_COMPRESSION_SAVED);
        held += total(cache, COUNT_BYTES) + INDEX_BYTES * total(cache, COUNT_CURR_ITEMS);
        saved += saved_here;
        any_on |= cache->compression != NULL;
        uint64_t dictionaries = total(cache, COUNT_DICTIONARIES);
        if (cache->compression || saved_here || dictionaries)
            counters_add(&cache->counters, COUNT_DICTIONARIES,
                         dictionary_count(cache->id) - dictionaries);
    }
    catalog->compression.gain = (float)(held + saved) / (float)held;
    return any_on;
}

/* Once a cache has used half its room for hot values, all keys lose their places a minute later, or
 * later still if a pass takes long. A pass compresses their values, and those that are still hot
 * soon become plain again. */
static void cool_if_due(struct catalog *catalog, int64_t now) {
    struct compression_upkeep *upkeep = &catalog->compression_upkeep;
    bool due = false;
    uint64_t entries = 0;
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache_compression *own = catalog->routes.caches[i]->compression;
        entries += total(catalog->routes.caches[i], COUNT_CURR_ITEMS);
        due |= own && own->hot_bytes > own->hot_bytes_most / 2;
    }
    if (due && !upkeep->cool_at)
        upkeep->cool_at = now + max_i64(HOT_MILLISECONDS, (int64_t)entries / ENTRIES_A_MILLISECOND);
    if (!upkeep->cool_at || now < upkeep->cool_at)
        return;
    upkeep->cool_at = 0;
    for (size_t slot = 0; slot < HOT_SLOTS; slot++)
        STORE_RELAXED(&catalog->compression.hot[slot], 0);
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache *cache = catalog->routes.caches[i];
        if (cache->compression && atomic_exchange(&cache->compression->hot_bytes, 0))
            cache->compression->rewind_due = true;
    }
}

static bool first_lesson_is_due(const struct cache *cache, int64_t now) {
    const struct cache_compression *own = cache->compression;
    uint64_t writes = total(cache, COUNT_TOTAL_ITEMS) - own->writes_at_lesson;
    if (own->lesson_not_before)
        return now >= own->lesson_not_before && writes >= total(cache, COUNT_CURR_ITEMS) / 4;
    /* A lesson needs memory, which is not taken from a restored cache until it is being written. */
    return writes >= total(cache, COUNT_COMPRESSED_ITEMS) / 128;
}

static bool lesson_is_due(const struct cache *cache, int64_t now) {
    struct cache_compression *own = cache->compression;
    /* A lesson tries one dictionary, and then one for each kind. */
    if (total(cache, COUNT_DICTIONARIES) + 1 + KINDS_MOST > DICTIONARIES_MOST)
        return false;
    if (own->shared->forced)
        return true;
    if (!own->half_full || own->memory < MEMORY_LEAST)
        return false;
    if (!codec_codebook(own->codec))
        return first_lesson_is_due(cache, now);
    /* The first pass is about to make room for one. */
    if (!own->writers_compress)
        return false;
    return drift_observe(&own->drift, total(cache, COUNT_COMPRESSION_INPUT),
                         total(cache, COUNT_COMPRESSION_OUTPUT),
                         min_u64(own->memory / STRETCH_SHARE, STRETCH_MOST));
}

static void begin_lesson(struct compression_upkeep *upkeep, const struct cache *cache,
                         int64_t now) {
    struct cache_compression *own = cache->compression;
    own->writes_at_lesson = total(cache, COUNT_TOTAL_ITEMS);
    size_t bytes = min_u64(max_u64(own->memory / SAMPLE_SHARE, SAMPLE_LEAST), SAMPLE_MOST);
    bool awaits_writes = codec_codebook(own->codec) && !own->shared->forced;
    upkeep->learner = cache;
    upkeep->sampling = (struct sampling){0};
    upkeep->await_writes_until = awaits_writes ? now + AWAIT_WRITES_MILLISECONDS : 0;
    upkeep->before_lesson = codec_history(own->codec);
    codec_start_sampling(own->codec, own->shared->forced ? SAMPLE_FORCED : bytes);
}

/* Half of a sample comes from the store, for the values that are there, and the other half from
 * writes, for those to come. The store makes up for writes that do not arrive in time. */
static bool continue_sampling(struct catalog *catalog, int64_t now) {
    struct compression_upkeep *upkeep = &catalog->compression_upkeep;
    const struct cache_compression *own = upkeep->learner->compression;
    unsigned percent = codec_percent_sampled(own->codec);
    bool awaits_writes = now < upkeep->await_writes_until;
    bool forced = own->shared->forced;
    const struct sampling *sampling = &upkeep->sampling;
    bool seen_enough = sampling->seen >= SEEN_ENOUGH || sampling->ended;
    bool hopeless = seen_enough && !forced &&
                    sampling->bytes_promising < sampling->bytes_seen / PROMISING_SHARE;
    if (!upkeep->sampling.ended && !hopeless && percent < (awaits_writes ? 50 : 100)) {
        compression_sample_step(&upkeep->sampling, &catalog->routes, upkeep->learner, now);
        return true;
    }
    if (percent == 100 || !awaits_writes)
        codec_start_training(own->codec, forced ? CODEC_ANY_MEMORY : hopeless ? 0 : own->memory);
    return false;
}

static void end_lesson(struct compression_upkeep *upkeep, int64_t now) {
    const struct cache *cache = upkeep->learner;
    struct cache_compression *own = cache->compression;
    struct codec_history history = codec_history(own->codec);
    uint64_t microseconds = history.microseconds - upkeep->before_lesson.microseconds;
    bool changed = history.codebooks != upkeep->before_lesson.codebooks;
    counters_add(&cache->counters, COUNT_TRAINING_TIME_US, microseconds);
    counters_add(&cache->counters, COUNT_TRAININGS,
                 history.trainings - upkeep->before_lesson.trainings);
    drift_note_lesson(&own->drift, total(cache, COUNT_COMPRESSION_INPUT),
                      total(cache, COUNT_COMPRESSION_OUTPUT), changed ? history.share : 0);
    bool futile = !codec_codebook(own->codec) && !changed;
    own->lesson_not_before = futile ? now + (int64_t)microseconds * REST_FACTOR / 1000 : 0;
    own->rewind_due |= changed;
    /* Dictionaries from a snapshot are as good as a first codebook is likely to be. */
    own->renewal_due |= changed && history.codebooks > 1;
    upkeep->learner = NULL;
}

static bool continue_lesson(struct catalog *catalog, int64_t now) {
    struct compression_upkeep *upkeep = &catalog->compression_upkeep;
    enum codec_state state = codec_state(upkeep->learner->compression->codec);
    if (state == CODEC_IDLE) {
        end_lesson(upkeep, now);
        /* A store that is filling needs the lesson's memory back at once. */
        memory_limits_update(&catalog->limits);
    }
    return state == CODEC_SAMPLING && continue_sampling(catalog, now);
}

static bool pass_is_due(const struct cache *cache, UNUSED int64_t now) {
    const struct cache_compression *own = cache->compression;
    return (own->pass_due || own->rewind_due) && own->tight && codec_codebook(own->codec);
}

static enum renewal choose_renewal(const struct cache *cache) {
    const struct cache_compression *own = cache->compression;
    if (!own->rewind_due)
        return RENEW_NONE;
    if (total(cache, COUNT_DICTIONARIES) > DICTIONARIES_CROWDED || own->shared->forced)
        return RENEW_ALL;
    return own->renewal_due ? RENEW_IF_SMALLER : RENEW_NONE;
}

/* A pass serves all the caches of a store. */
static void begin_pass(struct catalog *catalog, struct store *store, int64_t now) {
    bool rewinds = false;
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache *cache = catalog->routes.caches[i];
        struct cache_compression *own = cache->compression;
        if (!own || cache->store != store)
            continue;
        own->renewal = choose_renewal(cache);
        rewinds |= own->rewind_due;
        own->pass_due = false;
        own->rewind_due = false;
        own->renewal_due = false;
    }
    if (rewinds)
        cold_values_rewind(store, COLD_WALK_COMPRESSION, now);
    catalog->compression_upkeep.pass.store = store;
}

static bool continue_pass(struct catalog *catalog, int64_t now) {
    const struct store *store = catalog->compression_upkeep.pass.store;
    if (compression_pass_step(&catalog->compression_upkeep.pass, &catalog->routes, now))
        return true;
    for (size_t i = 0; i < catalog->routes.count; i++) {
        const struct cache *cache = catalog->routes.caches[i];
        struct cache_compression *own = cache->compression;
        if (!own || cache->store != store)
            continue;
        cache_count(cache, COUNT_COMPRESSION_PASSES);
        if (own->tight && !own->rewind_due)
            own->writers_compress = true;
    }
    return false;
}

/* The caches take turns, so that a restless one cannot keep the others waiting. */
static const struct cache *next_due(const struct routes *routes, size_t *turn, int64_t now,
                                    bool (*is_due)(const struct cache *cache, int64_t now)) {
    for (size_t asked = 0; asked < routes->count; asked++) {
        const struct cache *cache = routes->caches[(*turn)++ % routes->count];
        if (cache->compression && is_due(cache, now))
            return cache;
    }
    return NULL;
}

static void review(struct catalog *catalog, int64_t now) {
    struct compression_upkeep *upkeep = &catalog->compression_upkeep;
    if (!publish_figures(catalog))
        return;
    for (size_t i = 0; i < catalog->store_count; i++)
        review_store(catalog, catalog->stores[i].store);
    cool_if_due(catalog, now);
    if (!upkeep->learner) {
        const struct cache *cache =
            next_due(&catalog->routes, &upkeep->lesson_turn, now, lesson_is_due);
        if (cache)
            begin_lesson(upkeep, cache, now);
    }
    if (!upkeep->pass.store) {
        const struct cache *cache =
            next_due(&catalog->routes, &upkeep->pass_turn, now, pass_is_due);
        if (cache)
            begin_pass(catalog, cache->store, now);
    }
}

bool compression_upkeep_step(struct catalog *catalog, int64_t now) {
    struct compression_upkeep *upkeep = &catalog->compression_upkeep;
    bool sampling = upkeep->learner && continue_lesson(catalog, now);
    bool passing = upkeep->pass.store && continue_pass(catalog, now);
    int64_t started = clock_microseconds();
    if (started < upkeep->review_at_us)
        return sampling || passing;
    review(catalog, now);
    /* With many caches and workers, adding up their counters takes a while. */
    upkeep->review_at_us =
        started + max_i64(REVIEW_MICROSECONDS, 10 * (clock_microseconds() - started));
    return sampling || upkeep->pass.store;
}
