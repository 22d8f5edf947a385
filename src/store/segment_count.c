#include "store/segment_count.h"

#include "store/expiry.h"
#include "store/segment_space.h"

/* At this size part-filled blocks cost under 2.5%, and rebuilding an index takes a millisecond or
 * two. Under max_items, segments are kept large enough for their policies to see a fair sample. */
#define SEGMENT_BYTES (8 * MIB)
#define SEGMENT_BYTES_CROWDED (4 * MIB)
#define SEGMENT_BYTES_LEAST (512 * KIB)
#define SEGMENT_BYTES_MOST (4 * GIB)
enum {
    SEGMENTS_PER_WORKER = 4,
    FEW_WORKERS = 4,
    SEGMENT_ENTRIES_MERGED = 24000,
    SEGMENT_ENTRIES_LEAST = 4096,
    SEGMENT_ENTRIES_MOST = 1 << 17, /* beyond this, a number that the settings give is exceeded */
};

uint32_t segment_count_for(const struct store_settings *settings, uint64_t memory) {
    uint64_t wanted = memory / SEGMENT_BYTES;
    if (wanted > 16)
        wanted = max_u64(16, wanted / 2);
    wanted =
        max_u64(wanted, min_u64(SEGMENTS_PER_WORKER * settings->workers, memory / SEGMENT_BYTES));
    /* Many workers on a small cache would queue for its locks, so there density gives way. */
    if (settings->workers > FEW_WORKERS)
        wanted = max_u64(wanted, min_u64(settings->workers, memory / SEGMENT_BYTES_CROWDED));
    if (settings->max_items)
        wanted = min_u64(wanted, settings->max_items / SEGMENT_ENTRIES_LEAST);
    if (settings->segments)
        wanted = min_u64(settings->segments, memory / SEGMENT_BYTES_LEAST);
    wanted = min_u64(max_u64(wanted, memory / SEGMENT_BYTES_MOST + 1), STORE_SEGMENTS_MAX);
    return 1U << (63 - __builtin_clzll(wanted));
}

int64_t store_least_memory(const struct store *store) {
    return (int64_t)(store_segment_count(store) * SEGMENT_BYTES_LEAST);
}

/* The items of `segment` that `layout` puts elsewhere, and what to do with each. */
struct strays {
    struct segment *segment;
    uint64_t layout;
    struct segment *home; /* where they are copied to */
    bool (*visit)(const struct strays *strays, uint32_t reference, uint64_t hash);
};

static bool visit_block(const struct strays *strays, uint32_t number) {
    struct segment *segment = strays->segment;
    struct block_walk walk = blocks_walk(&segment->blocks, number);
    struct item_batch batch;
    while (segment_next_batch(segment, &walk, LOAD_RELAXED(&strays->home->index), &batch)) {
        for (size_t i = 0; i < batch.count && strays->home != segment; i++) {
            sketch_prefetch(&segment->policy.sketch, batch.hashes[i]);
            sketch_prefetch(&strays->home->policy.sketch, batch.hashes[i]);
        }
        for (size_t i = 0; i < batch.count; i++)
            if (segment_for(segment->store, strays->layout, batch.hashes[i]) != segment &&
                !strays->visit(strays, batch.references[i], batch.hashes[i]))
                return false;
    }
    return true;
}

/* Visits them in the order of their queues. Stops and returns false if the visitor does. */
static bool visit_strays(const struct strays *strays) {
    const struct blocks *blocks = &strays->segment->blocks;
    for (enum queue_name name = 0; name < QUEUE_FLUSHED; name++) {
        for (uint32_t number = blocks->queues[name].first, next; number; number = next) {
            next = blocks->table[number].next;
            if (!visit_block(strays, number))
                return false;
        }
    }
    return true;
}

/* The copy shares the original's reference to a blob, since only one of the two will stay. */
static bool copy_home(const struct strays *strays, uint32_t reference, uint64_t hash) {
    struct segment *from = strays->segment;
    struct segment *to = strays->home;
    const struct item *item = segment_item(from, reference);
    size_t size = item_size(item);
    if (!segment_reserve_slot(to))
        return false;
    enum queue_name queue = blocks_queue_of(&from->blocks, reference);
    uint32_t copy = blocks_append(&to->blocks, queue, size, item_footprint(item));
    if (!copy)
        return false;
    item_copy(segment_item(to, copy), item, size);
    index_insert(LOAD_RELAXED(&to->index), hash, copy);
    struct entry entry;
    item_decode(item, to->now, &entry);
    expiry_schedule(to, copy, &entry);
    for (unsigned uses = sketch_frequency(&from->policy.sketch, hash); uses; uses--)
        sketch_increment(&to->policy.sketch, hash);
    return true;
}

static bool forget(const struct strays *strays, uint32_t reference, uint64_t hash) {
    struct segment *segment = strays->segment;
    const struct item *item = segment_item(segment, reference);
    struct index *index = LOAD_RELAXED(&segment->index);
    index_remove(index, hash, index_slot_of(index, hash, reference));
    blocks_kill(&segment->blocks, reference, item_size(item), item_footprint(item));
    if (segment->fresh == reference)
        segment->fresh = NO_ITEM;
    return true;
}

/* For an item whose copy readers now find. They may have read the original since it was copied. */
static bool hand_over(const struct strays *strays, uint32_t reference, uint64_t hash) {
    struct item *item = segment_item(strays->segment, reference);
    forget(strays, reference, hash);
    if (item_has_idle_limit(item)) {
        struct segment *home = segment_for(strays->segment->store, strays->layout, hash);
        struct probe probe = {.key = item_key(item), .hash = hash, .segment = home};
        _Atomic uint32_t *slot;
        item_carry_access(item, segment_find(&probe, &slot));
    }
    return true;
}

/* Changes the number of segments to `count`, which takes about `moving` items from one segment to
 * the other. Without memory for the copies it returns false, and nothing has changed. */
static bool move_items(struct segment *from, struct segment *to, uint32_t count, uint64_t moving) {
    struct store *store = from->store;
    uint64_t before = store->layout;
    uint64_t after = before - (uint32_t)before + LAYOUT_CHANGE + count;
    uint64_t entries = segment_count(to) + moving + moving / 16;
    bool copied = (entries <= to->planned || segment_resize_index(to, entries)) &&
                  visit_strays(&(struct strays){from, after, to, copy_home});
    if (!copied) {
        visit_strays(&(struct strays){to, before, to, forget});
        return false;
    }
    store->merges += count < (uint32_t)before;
    store->layout = after;
    visit_strays(&(struct strays){from, after, from, hand_over});
    return true;
}

static void set_depth(struct segment *segment, uint32_t depth, const struct segment *partner) {
    segment->policy.capacity = (segment->policy.capacity << segment->depth) >> depth;
    segment->depth = depth;
    segment_raise_cas(segment, partner->next_cas);
}

static bool split(struct segment *lower, struct segment *upper) {
    if (!move_items(lower, upper, upper->number + 1, segment_count(lower) / 2))
        return false;
    set_depth(lower, lower->depth + 1, upper);
    set_depth(upper, lower->depth, lower);
    upper->policy.capacity = lower->policy.capacity;
    return true;
}

static bool merge(struct segment *lower, struct segment *upper) {
    /* Flushed items are in no index, and must be discarded where they are. */
    if (segment_drain(upper, SEGMENT_ENTRIES_LEAST))
        return true;
    if (!move_items(upper, lower, upper->number, segment_count(upper)))
        return false;
    set_depth(lower, lower->depth - 1, upper);
    segment_flush(upper);
    return true;
}

static void stock_for_split(struct segment *segment) {
    pthread_mutex_lock(&segment->lock);
    /* Flushed items count as live, but do not move. */
    uint64_t moving = segment->blocks.queues[QUEUE_FLUSHED].count ? 0 : segment->blocks.live / 2;
    pthread_mutex_unlock(&segment->lock);
    pool_stock(segment->store->pool, moving / BLOCK_SIZE);
}

/* How many bits of a hash choose the segment with this number, when it has just been split off. */
static uint32_t depth_at_split(uint32_t number) {
    return 32 - (uint32_t)__builtin_clz(number);
}

/* The segment that the one with this number was, or will be, split from. */
static struct segment *parent_of(const struct store *store, uint32_t number) {
    return store->segments[number - (1U << (depth_at_split(number) - 1))];
}

/* Runs `step` on the segment with this number and its parent. */
static bool adjust(struct store *store, uint32_t number, int64_t now,
                   bool (*step)(struct segment *lower, struct segment *upper)) {
    if (!store->segments[number])
        store->segments[number] = segment_create(store, number, depth_at_split(number), now);
    struct segment *upper = store->segments[number];
    struct segment *lower = parent_of(store, number);
    if (!upper)
        return false;
    pthread_mutex_lock(&store->layout_lock);
    segment_lock(lower, now);
    segment_lock(upper, now);
    bool done = step(lower, upper);
    space_lease_exactly(lower);
    space_lease_exactly(upper);
    pthread_mutex_unlock(&upper->lock);
    pthread_mutex_unlock(&lower->lock);
    pthread_mutex_unlock(&store->layout_lock);
    return done;
}

/* Keys are spread evenly, so one segment speaks for all. */
static uint64_t estimate_entries(const struct store *store) {
    struct segment *segment = store->segments[0];
    pthread_mutex_lock(&segment->lock);
    uint64_t entries = segment_count(segment) << segment->depth;
    pthread_mutex_unlock(&segment->lock);
    return entries;
}

/* Only small segments are merged. A merge holds up their writers, and too many large segments cost
 * little. */
static bool are_quick_to_merge(const struct store *store, uint64_t count) {
    return store_leased(store) <= count * SEGMENT_BYTES &&
           estimate_entries(store) <= count * SEGMENT_ENTRIES_MERGED;
}

bool store_adjust_segments(struct store *store, int64_t now) {
    uint32_t count = store_segment_count(store);
    uint64_t memory = max_u64(store->planned_memory, store_leased(store));
    uint64_t least = segment_count_for(&store->settings, memory);
    uint64_t most = 2 * least; /* the margin keeps it from going to and fro */
    if (store->settings.segments) {
        uint64_t for_entries = 1;
        while (for_entries * SEGMENT_ENTRIES_MOST < estimate_entries(store))
            for_entries *= 2;
        most = max_u64(least, 2 * for_entries);
        least = max_u64(least, for_entries);
    }
    if (count < min_u64(least, STORE_SEGMENTS_MAX)) {
        stock_for_split(parent_of(store, count));
        return adjust(store, count, now, split);
    }
    return count > most && are_quick_to_merge(store, count) && adjust(store, count - 1, now, merge);
}
