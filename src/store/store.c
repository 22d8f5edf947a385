/* A store's life, its limits and its figures. */
#include "store/store.h"

#include <stdlib.h>

#include "store/expiry.h"
#include "store/segment_space.h"

/* At this size part-filled blocks cost under 2.5%, and rebuilding an index takes a millisecond or
 * two. Under max_items, segments are kept large enough for their policies to see a fair sample. */
#define SEGMENT_BYTES (8 * MIB)
#define SEGMENT_BYTES_LEAST (512 * KIB)
#define SEGMENT_BYTES_MOST (8 * GIB)
enum { SEGMENT_ENTRIES = 4096, PLANNED_LEAST = 64, SMALLEST_ITEM = 40, DRAIN_SLICE = 512 };

static uint32_t segments_for(const struct store_settings *settings) {
    uint64_t wanted = settings->memory / SEGMENT_BYTES;
    if (wanted > 16)
        wanted = max_u64(16, wanted / 2);
    if (settings->max_items)
        wanted = min_u64(wanted, settings->max_items / SEGMENT_ENTRIES);
    if (settings->segments)
        wanted = min_u64(settings->segments, settings->memory / SEGMENT_BYTES_LEAST);
    wanted =
        min_u64(max_u64(wanted, settings->memory / SEGMENT_BYTES_MOST + 1), STORE_SEGMENTS_MAX);
    return 1U << (63 - __builtin_clzll(wanted));
}

struct store *store_create(const struct store_settings *settings, struct pool *pool,
                           const struct hash_secret *secret, struct store_observer observer,
                           int64_t now) {
    uint32_t count = segments_for(settings);
    struct store *store = aligned_alloc(CACHE_LINE, sizeof *store);
    struct segment *segments = aligned_alloc(CACHE_LINE, count * sizeof *segments);
    if (!store || !segments) {
        free(store);
        free(segments);
        return NULL;
    }
    uint64_t initial_items = min_u64(settings->initial_items, settings->memory / SMALLEST_ITEM);
    *store = (struct store){.segments = segments,
                            .secret = secret,
                            .observer = observer,
                            .least_planned = max_u64(PLANNED_LEAST, initial_items / count)};
    while (store->segment_count < count) {
        if (!segment_init(&segments[store->segment_count++], store, pool, now)) {
            store_destroy(store);
            return NULL;
        }
    }
    store_change_memory(store, (int64_t)settings->memory);
    store_set_rules(store, settings->policy, settings->max_items);
    return store;
}

void store_destroy(struct store *store) {
    if (!store)
        return;
    store->observer.changed = NULL;
    for (uint32_t i = 0; i < store->segment_count; i++)
        segment_destroy(&store->segments[i]);
    free(store->segments);
    free(store);
}

uint32_t store_segment_count(const struct store *store) {
    return store->segment_count;
}

enum policy store_policy(const struct store *store) {
    return store->policy;
}

int64_t store_least_memory(const struct store *store) {
    return store->segment_count > 1 ? (int64_t)(store->segment_count * SEGMENT_BYTES_LEAST) : 0;
}

bool store_suits(const struct store *store, const struct store_settings *settings) {
    /* A smaller one would have no room for all that is pinned. */
    if (settings->policy == POLICY_NONE && store_leased(store) > settings->memory)
        return true;
    return store_least_memory(store) <= (int64_t)settings->memory &&
           segments_for(settings) < 16 * store->segment_count;
}

void store_change_memory(struct store *store, int64_t by) {
    quota_change(&store->bytes, by);
}

void store_set_rules(struct store *store, enum policy policy, uint64_t max_items) {
    bool counts_entries = max_items != 0;
    int64_t limit = counts_entries ? (int64_t)min_u64(max_items, QUOTA_UNLIMITED) : QUOTA_UNLIMITED;
    store->entries.limit = store->entries.spare = limit;
    for (uint32_t i = 0; i < store->segment_count; i++) {
        struct segment *segment = &store->segments[i];
        segment->entry_lease = counts_entries ? (int64_t)segment_count(segment) : 0;
        store->entries.spare -= segment->entry_lease;
        segment->policy.capacity =
            (uint64_t)(counts_entries ? limit : max_i64(store->bytes.limit, 0)) /
            store->segment_count;
    }
    store->policy = policy;
    store->counts_entries = counts_entries;
}

void store_set_lender(struct store *store, struct store *lender) {
    for (uint32_t i = 0; i < store->segment_count; i++) {
        struct segment *segment = &store->segments[i];
        if (store->lender)
            store_change_memory(store->lender, segment->borrowed);
        segment->borrowed = lender ? segment->byte_lease : 0;
        if (lender)
            store_change_memory(lender, -segment->borrowed);
    }
    store->lender = lender;
}

void store_flush(struct store *store, int64_t now) {
    for (uint32_t i = 0; i < store->segment_count; i++) {
        struct segment *segment = &store->segments[i];
        segment_lock(segment, now);
        segment_flush(segment);
        /* A store that cannot evict must have its room back before the next write. */
        segment_drain(segment, store->policy == POLICY_NONE ? UINT32_MAX : DRAIN_SLICE);
        space_unlock(segment);
    }
}

bool store_maintain(struct store *store, uint32_t number, int64_t now) {
    struct segment *segment = &store->segments[number];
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
    for (uint32_t i = 0; i < store->segment_count; i++) {
        pthread_mutex_lock(&store->segments[i].lock);
        ceiling = max_u64(ceiling, store->segments[i].next_cas);
        pthread_mutex_unlock(&store->segments[i].lock);
    }
    return ceiling;
}

void store_raise_cas(struct store *store, uint64_t floor) {
    uint64_t base = (floor / store->segment_count + 1) * store->segment_count;
    for (uint32_t i = 0; i < store->segment_count; i++) {
        pthread_mutex_lock(&store->segments[i].lock);
        store->segments[i].next_cas = max_u64(store->segments[i].next_cas, base + i + 1);
        pthread_mutex_unlock(&store->segments[i].lock);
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
    for (uint32_t i = 0; i < store->segment_count; i++) {
        pthread_mutex_lock(&store->segments[i].lock);
        add_usage(&store->segments[i], now, usage);
        pthread_mutex_unlock(&store->segments[i].lock);
    }
}

uint64_t store_leased(const struct store *store) {
    return (uint64_t)max_i64(LOAD_RELAXED(&store->bytes.limit) - LOAD_RELAXED(&store->bytes.spare),
                             0);
}

int64_t store_spare(const struct store *store) {
    return max_i64(LOAD_RELAXED(&store->bytes.spare), 0);
}
