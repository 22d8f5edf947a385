/* A store's visits to many entries. */
#include "store/segment_space.h"

enum { SCAN_BUCKETS = STORE_SCAN_MOST / BUCKET_SLOTS, HOT_FREQUENCY = 3 };
/* A scan jumps this many buckets at each step. It is a prime above any bucket count, so every
 * bucket is visited once. Going through them in order would take keys in the order of their hashes,
 * and those would pile up in one corner of a smaller index that they are moved to. */
#define SCAN_STRIDE UINT64_C(2654435761)

static void visit_slot(struct segment *segment, const _Atomic uint32_t *slot, store_visitor *visit,
                       void *context, enum entry_change cause) {
    uint32_t reference = LOAD_RELAXED(slot);
    if (!reference)
        return;
    const struct item *item = segment_item(segment, reference);
    struct entry entry;
    item_decode(item, segment->now, &entry);
    entry.young = min_age_of(segment, item) == AGE_YOUNG;
    int64_t cutoff = entry.cutoff;
    if (!segment_entry_stands(segment->store, &entry, segment->now))
        segment_remove(segment, reference, segment_hash(segment, item), REMOVED_EXPLICIT);
    else if (entry.cutoff != cutoff && entry_end(&entry) <= segment->now)
        segment_remove(segment, reference, segment_hash(segment, item), REMOVED_EXPIRED);
    else if (visit(context, &entry))
        segment_remove(segment, reference, segment_hash(segment, item), cause);
}

/* Items move between blocks but never between slots, so the scan follows the index. */
bool store_scan(struct store *store, struct store_cursor *cursor, int64_t now, store_visitor *visit,
                void *context, enum entry_change cause) {
    /* A merge moves entries to a segment that may have been visited already. */
    if (cursor->merges != store->merges)
        *cursor = (struct store_cursor){.merges = store->merges};
    if (cursor->segment >= store_segment_count(store))
        return cursor->merges != store->merges;
    struct segment *segment = store->segments[cursor->segment];
    segment_lock(segment, now);
    struct index *index = LOAD_RELAXED(&segment->index);
    if (cursor->generation != segment->generation)
        cursor->bucket = 0;
    cursor->generation = segment->generation;
    uint32_t count = (uint32_t)min_u64(SCAN_BUCKETS, index->bucket_count - cursor->bucket);
    const struct bucket *buckets[SCAN_BUCKETS];
    for (uint32_t i = 0; i < count; i++) {
        buckets[i] = index_bucket(
            index, (uint32_t)((cursor->bucket + i) * SCAN_STRIDE % index->bucket_count));
        prefetch(buckets[i]);
    }
    for (uint32_t i = 0; i < count * BUCKET_SLOTS; i++) {
        uint32_t reference = LOAD_RELAXED(&buckets[i / BUCKET_SLOTS]->references[i % BUCKET_SLOTS]);
        if (reference)
            prefetch(segment_item(segment, reference));
    }
    for (uint32_t i = 0; i < count * BUCKET_SLOTS; i++)
        visit_slot(segment, &buckets[i / BUCKET_SLOTS]->references[i % BUCKET_SLOTS], visit,
                   context, cause);
    space_tidy(segment);
    cursor->bucket += count;
    if (cursor->bucket == index->bucket_count)
        *cursor = (struct store_cursor){.segment = cursor->segment + 1, .merges = cursor->merges};
    space_unlock(segment);
    return cursor->segment < store_segment_count(store) || cursor->merges != store->merges;
}

void store_scan_hash(struct store *store, uint64_t hash, int64_t now, store_visitor *visit,
                     void *context, enum entry_change cause) {
    struct segment *segment = segment_lock_for(store, hash, now);
    struct index_search search = index_search(LOAD_RELAXED(&segment->index), hash);
    for (_Atomic uint32_t *slot; (slot = index_next(&search));)
        visit_slot(segment, slot, visit, context, cause);
    space_unlock(segment);
}

static unsigned heat_of(const struct segment *segment, enum queue_name queue,
                        const struct item *item) {
    bool referenced = item_has(item, USAGE_REFERENCED);
    if (queue == QUEUE_PROTECTED || (referenced && item_has(item, USAGE_FETCHED))) {
        bool frequent =
            sketch_frequency(&segment->policy.sketch, segment_hash(segment, item)) >= HOT_FREQUENCY;
        return referenced && frequent ? 0 : 1;
    }
    return queue == QUEUE_WINDOW || item_has(item, USAGE_FETCHED | USAGE_REFERENCED) ? 2 : 3;
}

static bool visit_queue(const struct segment *segment, enum queue_name queue, unsigned heat,
                        int64_t now, bool (*visit)(void *, const struct entry *), void *context) {
    const struct blocks *blocks = &segment->blocks;
    for (uint32_t number = blocks->queues[queue].last; number;
         number = blocks->table[number].previous) {
        struct block_walk walk = blocks_walk(blocks, number);
        for (uint32_t reference; (reference = blocks_step(&walk));) {
            const struct item *item = segment_item(segment, reference);
            if (heat_of(segment, queue, item) != heat)
                continue;
            struct entry entry;
            item_decode(item, now, &entry);
            if (segment_entry_stands(segment->store, &entry, now) && !visit(context, &entry))
                return false;
        }
    }
    return true;
}

bool store_each_by_heat(struct store *store, unsigned heat, int64_t now,
                        bool (*visit)(void *context, const struct entry *entry), void *context) {
    for (enum queue_name queue = 0; queue < QUEUE_FLUSHED; queue++)
        for (uint32_t i = 0; i < store_segment_count(store); i++)
            if (!visit_queue(store->segments[i], queue, heat, now, visit, context))
                return false;
    return true;
}
