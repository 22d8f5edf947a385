#include "store/segment.h"

#include <stdlib.h>

#include "store/expiry.h"
#include "store/segment_space.h"

/* Each queue has a block that is partly consumed and one that is partly filled. */
#define PART_FILLED_BYTES ((uint64_t)3 * BLOCK_SIZE)
enum { PLANNED_LEAST = 64, SMALLEST_ITEM = 40 };

struct segment_tables {
    struct wheel wheel;
    _Atomic uint16_t demand[DEMAND_SLOTS];
};

bool segment_next_batch(const struct segment *segment, struct block_walk *walk, struct index *index,
                        struct item_batch *batch) {
    batch->count = 0;
    for (uint32_t reference;
         batch->count < COUNT_OF(batch->hashes) && (reference = blocks_step(walk));
         batch->count++) {
        batch->references[batch->count] = reference;
        batch->hashes[batch->count] = segment_hash(segment, segment_item(segment, reference));
        index_prefetch(index, batch->hashes[batch->count]);
    }
    return batch->count > 0;
}

static void reindex_block(const struct segment *segment, struct index *index, uint32_t number) {
    struct block_walk walk = blocks_walk(&segment->blocks, number);
    struct item_batch batch;
    while (segment_next_batch(segment, &walk, index, &batch))
        for (size_t i = 0; i < batch.count; i++)
            index_insert(index, batch.hashes[i], batch.references[i]);
}

bool segment_resize_index(struct segment *segment, uint64_t entries) {
    struct index *index = index_create(segment->blocks.pool, entries);
    if (!index || !sketch_resize(&segment->policy.sketch, entries)) {
        index_retire(index);
        return false;
    }
    for (enum queue_name name = 0; name < QUEUE_FLUSHED; name++)
        for (uint32_t number = segment->blocks.queues[name].first; number;
             number = segment->blocks.table[number].next)
            reindex_block(segment, index, number);
    struct index *old = LOAD_RELAXED(&segment->index);
    STORE_RELEASE(&segment->index, index);
    index_retire(old);
    segment->planned = entries;
    segment->generation++;
    segment->overhead = (sizeof *segment->store >> segment->depth) + sizeof *segment +
                        sizeof(struct segment_tables) + PART_FILLED_BYTES + index_bytes(index) +
                        sketch_bytes(&segment->policy.sketch);
    return true;
}

static uint64_t least_planned(const struct segment *segment) {
    const struct store_settings *settings = &segment->store->settings;
    uint64_t initial_items = min_u64(settings->initial_items, settings->memory / SMALLEST_ITEM);
    return max_u64(PLANNED_LEAST, initial_items >> segment->depth);
}

struct segment *segment_create(struct store *store, uint32_t number, uint32_t depth, int64_t now) {
    struct segment *segment = aligned_alloc(CACHE_LINE, sizeof *segment);
    struct segment_tables *tables = calloc(1, sizeof *tables);
    if (!segment || !tables) {
        free(segment);
        free(tables);
        return NULL;
    }
    memset(segment, 0, sizeof *segment);
    segment->wheel = &tables->wheel;
    segment->demand = tables->demand;
    segment->store = store;
    segment->now = now;
    segment->number = number;
    segment->depth = depth;
    segment->next_cas = number + 1;
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
#ifdef PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP
    pthread_mutexattr_settype(&attributes, PTHREAD_MUTEX_ADAPTIVE_NP);
#endif
    pthread_mutex_init(&segment->lock, &attributes);
    pthread_mutexattr_destroy(&attributes);
    wheel_init(segment->wheel, now);
    blocks_init(&segment->blocks, store->pool, segment->wheel);
    if (segment_resize_index(segment, least_planned(segment)))
        return segment;
    segment_destroy(segment);
    return NULL;
}

void segment_destroy(struct segment *segment) {
    blocks_flush(&segment->blocks);
    while (segment_drain(segment, UINT32_MAX)) {
    }
    blocks_destroy(&segment->blocks);
    sketch_destroy(&segment->policy.sketch);
    index_retire(segment->index);
    pthread_mutex_destroy(&segment->lock);
    free(CONTAINER_OF(segment->wheel, struct segment_tables, wheel));
    free(segment);
}

struct segment *segment_lock_for(struct store *store, uint64_t hash, int64_t now) {
    for (;;) {
        uint64_t layout = LOAD_ACQUIRE(&store->layout);
        struct segment *segment = segment_for(store, layout, hash);
        segment_lock(segment, now);
        if (LIKELY(LOAD_RELAXED(&store->layout) == layout))
            return segment;
        pthread_mutex_unlock(&segment->lock);
    }
}

void segment_raise_cas(struct segment *segment, uint64_t floor) {
    uint64_t stride = (uint64_t)1 << segment->depth;
    segment->next_cas =
        (max_u64(floor, segment->next_cas) / stride + 1) * stride + segment->number + 1;
}

static void announce(const struct segment *segment, const struct entry *entry,
                     enum entry_change change) {
    const struct store_observer *observer = &segment->store->observer;
    if (!observer->changed)
        return;
    if (LIKELY(!segment->uncounted)) {
        observer->changed(observer->context, entry, change);
        return;
    }
    struct entry marked = *entry;
    marked.uncounted = true;
    observer->changed(observer->context, &marked, change);
}

uint32_t segment_append(struct segment *segment, enum queue_name name, struct entry *entry,
                        uint32_t usage) {
    struct blob *blob = value_stored_blob(&entry->value);
    size_t size = item_size_for(entry);
    size_t footprint = size + (blob ? blob->footprint : 0);
    uint32_t reference = blocks_append(&segment->blocks, name, size, footprint);
    if (!reference)
        return NO_ITEM;
    if (!entry->cas)
        entry->cas = segment_next_serial(segment);
    entry->size = (uint32_t)footprint;
    entry->accessed = usage_moment(usage, segment->now);
    item_encode(segment_item(segment, reference), entry, usage);
    if (blob)
        blob_enter_store(blob);
    expiry_schedule(segment, reference, entry);
    announce(segment, entry, ENTRY_ADDED);
    return reference;
}

void segment_discard(struct segment *segment, uint32_t reference, const struct entry *entry,
                     enum entry_change cause) {
    bool expired = cause != REMOVED_QUIETLY && entry_expiry(entry) <= segment->now;
    announce(segment, entry, expired ? REMOVED_EXPIRED : cause);
    blocks_kill(&segment->blocks, reference,
                entry->size - (entry->value.blob ? entry->value.blob->footprint : 0), entry->size);
    if (entry->value.blob)
        blob_leave_store(entry->value.blob);
    if (segment->fresh == reference)
        segment->fresh = NO_ITEM;
}

static void decode_and_discard(struct segment *segment, uint32_t reference,
                               enum entry_change cause) {
    struct entry entry;
    item_decode(segment_item(segment, reference), segment->now, &entry);
    segment_discard(segment, reference, &entry, cause);
}

void segment_remove(struct segment *segment, uint32_t reference, uint64_t hash,
                    enum entry_change cause) {
    struct index *index = LOAD_RELAXED(&segment->index);
    index_remove(index, hash, index_slot_of(index, hash, reference));
    struct entry entry;
    item_decode(segment_item(segment, reference), segment->now, &entry);
    struct shadow *shadow = &segment->store->shadow;
    bool evicted = cause == REMOVED_SIZE && entry_expiry(&entry) > segment->now;
    if (!evicted && UNLIKELY(shadow_samples(shadow, hash, entry.size)))
        shadow_forget(shadow, hash);
    segment_discard(segment, reference, &entry, cause);
}

FLATTEN bool segment_move(struct segment *segment, uint32_t reference, uint64_t hash,
                          enum queue_name to) {
    struct blocks *blocks = &segment->blocks;
    struct item *item = segment_item(segment, reference);
    size_t size = item_size(item);
    size_t footprint = item_footprint(item);
    uint32_t copy = blocks_append(blocks, to, size, footprint);
    if (UNLIKELY(!copy))
        return false;
    item_copy(segment_item(segment, copy), item, size);
    STORE_RELEASE(index_slot_of(LOAD_RELAXED(&segment->index), hash, reference), copy);
    expiry_schedule_copy(segment, copy, reference);
    blocks_kill(blocks, reference, size, footprint);
    if (item_has_idle_limit(item))
        item_carry_access(item, segment_item(segment, copy));
    if (segment->fresh == reference)
        segment->fresh = copy;
    return true;
}

bool segment_reserve_slot(struct segment *segment) {
    uint64_t count = segment_count(segment);
    if (LIKELY(count < segment->planned))
        return true;
    /* Doubling could leave half of the last table unused, so the last step aims at the count that
     * the segment will have when full. */
    uint64_t when_full = space_entries_when_full(segment);
    uint64_t entries = min_u64(2 * count, max_u64(when_full + when_full / 16, count + count / 4));
    return segment_resize_index(segment, entries + 1) ||
           count < index_capacity(LOAD_RELAXED(&segment->index));
}

void segment_fit(struct segment *segment) {
    uint64_t entries = max_u64(2 * segment_count(segment), least_planned(segment));
    if (entries < segment->planned / 2)
        segment_resize_index(segment, entries);
}

void segment_flush(struct segment *segment) {
    /* The blocks go to the flushed queue first so that the new index is built empty. Empty ones
     * are retired by that, but nothing in the old index points into them. */
    if (segment_count(segment) && !segment->blocks.queues[QUEUE_FLUSHED].count)
        segment->store->draining++;
    blocks_flush(&segment->blocks);
    if (!segment_resize_index(segment, least_planned(segment)))
        index_clear(LOAD_RELAXED(&segment->index));
    segment->fresh = NO_ITEM;
}

bool segment_drain(struct segment *segment, unsigned limit) {
    unsigned count = 0;
    for (uint32_t head; count < limit && (head = blocks_head(&segment->blocks, QUEUE_FLUSHED));
         count++)
        decode_and_discard(segment, head, REMOVED_EXPLICIT);
    if (count && !segment->blocks.queues[QUEUE_FLUSHED].count)
        segment->store->draining--;
    return count > 0;
}
