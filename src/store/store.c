/* A store's life, its limits and its figures. */
#include "store/store.h"

#include <stdlib.h>

#include "store/expiry.h"
#include "store/segment_count.h"
#include "store/segment_space.h"

/* Flushed items discarded in one step of upkeep, and by the flush itself over all segments. */
enum { DRAIN_SLICE = 512, DRAINED_AT_ONCE = 8192 };

static bool create_segments(struct store *store, int64_t now) {
    uint32_t count = segment_count_for(&store->settings, store->settings.memory);
    store->segments = calloc(STORE_SEGMENTS_MAX, sizeof(struct segment *));
    if (!store->segments)
        return false;
    store->layout = count;
    for (uint32_t i = 0; i < count; i++) {
        store->segments[i] = segment_create(store, i, (uint32_t)__builtin_ctz(count), now);
        if (!store->segments[i])
            return false;
    }
    return true;
}

struct store *store_create(const struct store_settings *settings, struct pool *pool,
                           const struct hash_secret *secret, struct store_observer observer,
                           int64_t now) {
    struct store *store = aligned_alloc(CACHE_LINE, sizeof *store);
    if (!store)
        return NULL;
    *store = (struct store){.secret = secret,
                            .observer = observer,
                            .pool = pool,
                            .settings = *settings,
                            .layout_lock = PTHREAD_MUTEX_INITIALIZER,
                            .history.lock = PTHREAD_MUTEX_INITIALIZER};
    if (!create_segments(store, now)) {
        store_destroy(store);
        return NULL;
    }
    store_set_limit(store, (int64_t)settings->memory);
    store_configure(store, settings);
    return store;
}

void store_destroy(struct store *store) {
    store_destroy_telling(store, (struct store_observer){0});
}

void store_destroy_telling(struct store *store, struct store_observer observer) {
    if (!store)
        return;
    store->observer = observer;
    for (uint32_t i = 0; store->segments && i < STORE_SEGMENTS_MAX && store->segments[i]; i++)
        segment_destroy(store->segments[i]);
    free(store->segments);
    free(store);
}

void store_trim_indexes(struct store *store, int64_t now) {
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        struct segment *segment = store->segments[i];
        segment_lock(segment, now);
        uint64_t entries = segment_count(segment) + segment_count(segment) / 32 + 1;
        if (entries < segment->planned)
            segment_resize_index(segment, entries);
        space_lease_exactly(segment);
        space_unlock(segment);
        epoch_throttle();
    }
}

uint32_t store_segment_count(const struct store *store) {
    return (uint32_t)LOAD_ACQUIRE(&store->layout);
}

enum policy store_policy(const struct store *store) {
    return store->policy;
}

void store_set_limit(struct store *store, int64_t bytes) {
    quota_set(&store->bytes, bytes);
}

void store_set_max_items(struct store *store, uint64_t max_items) {
    INVARIANT(store->counts_entries);
    quota_set(&store->entries, (int64_t)min_u64(max_items, QUOTA_UNLIMITED));
}

void store_check_every_entry(struct store *store, bool every) {
    store->checks_every_entry = every;
}

void store_plan_for(struct store *store, uint64_t memory) {
    store->planned_memory = memory;
}

void store_configure(struct store *store, const struct store_settings *settings) {
    bool counts_entries = settings->max_items != 0;
    int64_t limit =
        counts_entries ? (int64_t)min_u64(settings->max_items, QUOTA_UNLIMITED) : QUOTA_UNLIMITED;
    store->entries.limit = store->entries.spare = limit;
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        struct segment *segment = store->segments[i];
        segment->entry_lease = counts_entries ? (int64_t)segment_count(segment) : 0;
        store->entries.spare -= segment->entry_lease;
        segment->policy.capacity =
            (uint64_t)(counts_entries ? limit : max_i64(store->bytes.limit, 0)) >> segment->depth;
    }
    store->settings = *settings;
    store->planned_memory = settings->memory;
    store->policy = settings->policy;
    store->counts_entries = counts_entries;
    min_age_review(store);
    shadow_follow_limits(store);
}

void store_flush(struct store *store, int64_t now) {
    pthread_mutex_lock(&store->layout_lock);
    uint32_t count = store_segment_count(store);
    for (uint32_t i = 0; i < count; i++) {
        struct segment *segment = store->segments[i];
        segment_lock(segment, now);
        segment_flush(segment);
        segment_drain(segment, DRAINED_AT_ONCE / count);
        space_unlock(segment);
    }
    pthread_mutex_unlock(&store->layout_lock);
}

bool store_maintain(struct store *store, uint32_t number, int64_t now) {
    struct segment *segment = store->segments[number];
    segment_lock(segment, now);
    bool busy = segment_drain(segment, DRAIN_SLICE) || expiry_run(segment) || space_tidy(segment);
    if (!busy) {
        segment_fit(segment);
        blocks_release_idle(&segment->blocks);
    }
    space_unlock(segment);
    return busy;
}

uint64_t store_cas_ceiling(struct store *store) {
    uint64_t ceiling = 0;
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        pthread_mutex_lock(&store->segments[i]->lock);
        ceiling = max_u64(ceiling, store->segments[i]->next_cas);
        pthread_mutex_unlock(&store->segments[i]->lock);
    }
    return ceiling;
}

void store_raise_cas(struct store *store, uint64_t floor) {
    min_age_skip_to(store, floor);
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        pthread_mutex_lock(&store->segments[i]->lock);
        segment_raise_cas(store->segments[i], floor);
        pthread_mutex_unlock(&store->segments[i]->lock);
    }
}

static void add_usage(struct segment *segment, int64_t now, struct store_usage *usage) {
    const struct index *index = LOAD_RELAXED(&segment->index);
    const struct queue *queues = segment->blocks.queues;
    usage->charged += space_charge(segment);
    usage->items += segment_count(segment);
    usage->bytes += segment_bytes(segment);
    usage->window_items += queues[QUEUE_WINDOW].count;
    usage->probation_items += queues[QUEUE_PROBATION].count;
    usage->protected_items += queues[QUEUE_PROTECTED].count;
    usage->index_bytes += index_bytes(index);
    usage->index_slots += (uint64_t)index->bucket_count * BUCKET_SLOTS;
    usage->promotions += segment->policy.promotions;
    usage->demotions += segment->policy.demotions;
    usage->rotations += segment->policy.rotations;
    usage->cleaned_blocks += segment->cleaned_blocks;
    for (enum queue_name name = 0; name < QUEUE_FLUSHED; name++) {
        uint32_t head = blocks_head(&segment->blocks, name);
        if (head)
            usage->oldest_access =
                min_i64(usage->oldest_access,
                        usage_moment(LOAD_RELAXED(&segment_item(segment, head)->usage), now));
    }
}

void store_usage(struct store *store, int64_t now, struct store_usage *usage) {
    usage->limit += (uint64_t)max_i64(LOAD_RELAXED(&store->bytes.limit), 0);
    for (uint32_t i = 0; i < store_segment_count(store); i++) {
        pthread_mutex_lock(&store->segments[i]->lock);
        add_usage(store->segments[i], now, usage);
        pthread_mutex_unlock(&store->segments[i]->lock);
    }
}

uint64_t store_leased(const struct store *store) {
    return (uint64_t)max_i64(LOAD_RELAXED(&store->bytes.limit) - LOAD_RELAXED(&store->bytes.spare),
                             0);
}

int64_t store_spare(const struct store *store) {
    return max_i64(LOAD_RELAXED(&store->bytes.spare), 0);
}
