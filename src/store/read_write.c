/* A store's reads and writes of one key. */
#include "store/loops.h"
#include "store/segment_space.h"

/* How stale an item's access time may be, unless it decides the item's expiry. */
enum { ACCESS_PRECISION = 1000, PREFETCH_LINES = 3 };

static void locate(struct probe *probe, const struct store *store) {
    probe->layout = LOAD_ACQUIRE(&store->layout);
    probe->segment = segment_for(store, probe->layout, probe->hash);
    probe->hint.epoch = 0;
}

static bool is_outdated(const struct probe *probe) {
    return LOAD_ACQUIRE(&probe->segment->store->layout) != probe->layout;
}

FLATTEN void store_aim(struct probe *probe, struct store *store, struct text key) {
    probe->key = key;
    probe->hash = hash_key(store->secret, key.data, key.length);
    locate(probe, store);
    prefetch(&probe->segment->index);
}

void store_prefetch_bucket(const struct probe *probe) {
    index_prefetch(LOAD_ACQUIRE(&probe->segment->index), probe->hash);
}

FLATTEN void store_find_hint(struct probe *probe) {
    struct index *index = LOAD_ACQUIRE(&probe->segment->index);
    struct index_search search = index_search(index, probe->hash);
    _Atomic uint32_t *slot = index_next(&search);
    uint32_t reference = slot ? LOAD_ACQUIRE(slot) : NO_ITEM;
    if (reference)
        probe->hint = (struct hint){epoch_entered(), index, slot,
                                    segment_item(probe->segment, reference), reference};
}

void store_prefetch_item(const struct probe *probe) {
    if (probe->hint.epoch)
        prefetch(probe->hint.item);
}

void store_prefetch_for_read(const struct probe *probe) {
    if (!probe->hint.epoch)
        return;
    prefetch(&probe->segment->index);
    prefetch(probe->hint.slot);
#pragma GCC unroll 4
    for (size_t line = 0; line < PREFETCH_LINES; line++)
        prefetch((const char *)probe->hint.item + line * CACHE_LINE);
}

void store_prefetch_for_write(const struct probe *probe) {
    prefetch_for_write(&probe->segment->lock);
    prefetch_for_write(&probe->segment->blocks.table);
    if (!probe->hint.epoch)
        return;
    const struct directory *directory = LOAD_ACQUIRE(&probe->segment->blocks.directory);
    prefetch_for_write(probe->hint.slot);
    prefetch_for_write(probe->hint.item);
    prefetch(probe->hint.item->bytes + probe->key.length - 1);
    prefetch_for_write(&directory->table[blocks_number(probe->hint.reference)].live);
}

static bool hint_holds(const struct probe *probe) {
    const struct hint *hint = &probe->hint;
    return hint->epoch && hint->epoch == epoch_entered() &&
           hint->index == LOAD_ACQUIRE(&probe->segment->index) &&
           hint->reference == LOAD_ACQUIRE(hint->slot) &&
           text_equal(item_key(hint->item), probe->key);
}

__attribute__((always_inline)) static inline struct item *find(const struct probe *probe,
                                                               _Atomic uint32_t **slot) {
    if (!hint_holds(probe))
        return segment_find(probe, slot);
    *slot = probe->hint.slot;
    return probe->hint.item;
}

__attribute__((always_inline)) static inline enum lookup
decode(const struct store *store, const struct item *item, int64_t now, struct entry *entry) {
    if (!item)
        return LOOKUP_MISSING;
    item_decode(item, now, entry);
    if (UNLIKELY(!segment_entry_stands(store, entry, now)))
        return LOOKUP_MISSING;
    return LIKELY(entry_expiry(entry) > now) ? LOOKUP_FOUND : LOOKUP_EXPIRED;
}

static uint32_t usage_after_read(uint32_t usage, int64_t now) {
    return usage_at(now) | (usage & USAGE_PUSHED) | USAGE_REFERENCED | USAGE_FETCHED;
}

/* Probes afresh, and again after each miss during which segments were split or merged. */
__attribute__((noinline)) static struct item *find_again(struct probe probe) {
    _Atomic uint32_t *slot;
    struct item *item;
    do {
        locate(&probe, probe.segment->store);
        item = segment_find(&probe, &slot);
    } while (!item && is_outdated(&probe));
    return item;
}

/* For the first read since the policy looked at the item, and for every read of a sampled key. */
__attribute__((noinline)) static void record_read(const struct probe *probe, struct item *item,
                                                  const struct entry *entry, int64_t now) {
    struct store *store = probe->segment->store;
    uint32_t before = LOAD_RELAXED(&item->usage);
    uint32_t after = usage_after_read(before, max_i64(now, usage_moment(before, now)));
    if ((before & USAGE_FLAGS) == USAGE_PUSHED && !policy_rewards_first_read(store))
        after &= ~(uint32_t)USAGE_REFERENCED;
    if (UNLIKELY(shadow_samples(&store->shadow, probe->hash, entry->size)))
        shadow_note_hit(&store->shadow, probe->hash, entry->size);
    else
        after |= USAGE_UNSAMPLED;
    if (after == before)
        return;
    /* Under an idle limit, a later access time that another thread has just written must stay. */
    if (UNLIKELY(entry->idle))
        atomic_compare_exchange_strong(&item->usage, &before, after);
    else
        STORE_RELAXED(&item->usage, after);
}

/* For an entry with an idle limit, whose item may have been moved during the read; see item.h. */
__attribute__((noinline)) static void secure_access(struct probe probe, struct item *item,
                                                    int64_t now) {
    while (item) {
        item_record_access(item, usage_at(now));
        if (!item_dead(item))
            return;
        item = find_again(probe);
    }
}

FLATTEN enum lookup store_read(const struct probe *probe, int64_t now, bool use,
                               struct entry *entry) {
    _Atomic uint32_t *slot;
    struct item *item = find(probe, &slot);
#ifndef __x86_64__
    /* The layout must be read after the tags that showed a miss. x86-64 keeps loads in order. */
    if (!item)
        atomic_thread_fence(memory_order_acquire);
#endif
    if (!item && UNLIKELY(is_outdated(probe)))
        item = find_again(*probe);
    enum lookup lookup = decode(probe->segment->store, item, now, entry);
    if (lookup != LOOKUP_FOUND || !use)
        return lookup;
    /* A hot item's line is written rarely, so every core keeps its copy. A race with another
     * reader or with the policy may lose a usage bit, which only guides eviction. */
    uint32_t usage = LOAD_RELAXED(&item->usage);
    int64_t unused_for = now - entry->accessed;
    if (~usage & (USAGE_REFERENCED | USAGE_FETCHED | USAGE_UNSAMPLED))
        record_read(probe, item, entry, now);
    else if (unused_for >= ACCESS_PRECISION && !entry->idle)
        STORE_RELAXED(&item->usage, usage_at(now) | (usage & USAGE_FLAGS));
    if (UNLIKELY(entry->idle) && unused_for >= USAGE_TICK)
        secure_access(*probe, item, now);
    loops_note_hit(probe->segment, probe->hash, unused_for);
    return LOOKUP_FOUND;
}

static _Atomic uint16_t *demand_slot(const struct probe *probe) {
    return &probe->segment->demand[probe->hash % DEMAND_SLOTS];
}

/* Never 0, which is what an unused slot holds. */
static uint16_t demand_print(const struct probe *probe) {
    return (uint16_t)(probe->hash >> 16) | 1;
}

void store_note_miss(const struct probe *probe) {
    if (LOAD_RELAXED(demand_slot(probe)) != demand_print(probe))
        STORE_RELAXED(demand_slot(probe), demand_print(probe));
    shadow_note_miss(&probe->segment->store->shadow, probe->hash);
}

void store_begin(struct transaction *transaction, const struct probe *probe, int64_t now) {
    struct segment *segment = probe->segment;
    struct item *item;
    segment_lock(segment, now);
    if (LIKELY(!is_outdated(probe))) {
        item = find(probe, &transaction->slot);
    } else {
        pthread_mutex_unlock(&segment->lock);
        segment = segment_lock_for(segment->store, probe->hash, now);
        struct probe current = {.key = probe->key, .hash = probe->hash, .segment = segment};
        item = segment_find(&current, &transaction->slot);
    }
    transaction->probe = probe;
    transaction->segment = segment;
    transaction->lookup = decode(segment->store, item, now, &transaction->old);
    if (UNLIKELY(transaction->slot && transaction->lookup == LOOKUP_MISSING)) {
        segment_remove(segment, LOAD_RELAXED(transaction->slot), probe->hash, REMOVED_EXPLICIT);
        transaction->slot = NULL;
    }
    if (!transaction->slot)
        sketch_prefetch(&segment->policy.sketch, probe->hash);
}

static uint32_t usage_for(const struct transaction *transaction, const struct entry *entry,
                          enum put_kind kind) {
    const struct probe *probe = transaction->probe;
    int64_t now = transaction->segment->now;
    if (kind == PUT_RESTORE || kind == PUT_PINNED)
        return usage_at(entry->accessed) | (entry->fetched ? USAGE_FETCHED | USAGE_REFERENCED : 0);
    if (!transaction->slot) {
        bool pushed = kind == PUT_WRITE && LOAD_RELAXED(demand_slot(probe)) != demand_print(probe);
        return usage_at(now) | (pushed ? USAGE_PUSHED : 0) |
               (kind == PUT_LOAD || kind == PUT_ACCESS ? USAGE_FETCHED : 0);
    }
    uint32_t usage =
        LOAD_RELAXED(&segment_item(transaction->segment, LOAD_RELAXED(transaction->slot))->usage);
    if (kind == PUT_AMEND)
        return usage;
    if (kind == PUT_WRITE)
        return usage_at(now) | (usage & USAGE_PUSHED) | USAGE_REFERENCED |
               (usage & (USAGE_FETCHED | USAGE_VALUED) ? USAGE_VALUED : 0);
    return usage_after_read(usage, now);
}

/* A write that may evict is refused only if it could never fit. */
static bool has_room(const struct transaction *transaction, const struct entry *entry,
                     enum put_kind kind) {
    struct segment *segment = transaction->segment;
    struct store *store = segment->store;
    bool large = value_place(&entry->value) == VALUE_IN_BLOB;
    if (large)
        INVARIANT(entry->value.blob && entry->value.blob->data == entry->value.stored.data);
    int64_t bytes = large ? (int64_t)entry->value.blob->footprint : 0;
    if (kind == PUT_PINNED)
        return true;
    /* The limit may have dipped for others' buffers, which is no reason to refuse. */
    if (store->policy != POLICY_NONE && kind != PUT_RESTORE)
        return !large || bytes + (int64_t)(segment->overhead * store_segment_count(store)) <=
                             max_i64(LOAD_RELAXED(&store->bytes.limit),
                                     (int64_t)LOAD_RELAXED(&store->planned_memory));
    if (transaction->slot && (kind == PUT_AMEND || kind == PUT_ACCESS))
        return true;
    bytes += (int64_t)item_size_for(entry) - (transaction->slot ? transaction->old.size : 0);
    return bytes <= 0 || space_available(segment, bytes, transaction->slot ? 0 : 1);
}

static uint32_t replace(struct transaction *transaction, struct entry *entry, enum put_kind kind) {
    struct segment *segment = transaction->segment;
    uint32_t old = LOAD_RELAXED(transaction->slot);
    uint32_t reference = segment_append(segment, blocks_queue_of(&segment->blocks, old), entry,
                                        usage_for(transaction, entry, kind));
    if (!reference)
        return NO_ITEM;
    struct item *old_item = segment_item(segment, old);
    STORE_RELEASE(transaction->slot, reference);
    segment_discard(segment, old, &transaction->old,
                    kind == PUT_AMEND || kind == PUT_ACCESS ? REMOVED_QUIETLY : REMOVED_REPLACED);
    if (UNLIKELY(kind == PUT_AMEND) && entry->idle)
        item_carry_access(old_item, segment_item(segment, reference));
    return reference;
}

static uint32_t insert(struct transaction *transaction, struct entry *entry, enum put_kind kind) {
    const struct probe *probe = transaction->probe;
    struct segment *segment = transaction->segment;
    if (!segment_reserve_slot(segment))
        return NO_ITEM;
    enum queue_name queue = policy_welcome(segment, probe->hash);
    uint32_t reference = segment_append(segment, queue, entry, usage_for(transaction, entry, kind));
    if (reference)
        index_insert(LOAD_RELAXED(&segment->index), probe->hash, reference);
    return reference;
}

/* For an entry that comes with a CAS value: a client chose it, or it is an older one. Returns
 * whether the entry counts as a new write. */
static bool assign_serial(const struct transaction *transaction, struct entry *entry,
                          enum put_kind kind) {
    struct segment *segment = transaction->segment;
    bool restored = kind == PUT_RESTORE || kind == PUT_PINNED;
    if (!restored && kind != PUT_WRITE && transaction->slot && entry->cas == transaction->old.cas) {
        entry->serial = transaction->old.serial;
        return false;
    }
    const struct store *store = segment->store;
    bool protects = store->settings.min_age && store->policy != POLICY_NONE;
    if (protects && (restored ? entry->young : entry->deadline > segment->now))
        entry->serial = segment_next_serial(segment);
    return !restored;
}

bool store_put(struct transaction *transaction, struct entry *entry, enum put_kind kind) {
    struct segment *segment = transaction->segment;
    entry->key = transaction->probe->key;
    entry->serial = 0;
    bool is_write = !entry->cas || assign_serial(transaction, entry, kind);
    if (!has_room(transaction, entry, kind))
        return false;
    uint32_t reference =
        transaction->slot ? replace(transaction, entry, kind) : insert(transaction, entry, kind);
    if (!reference)
        return false;
    segment->fresh = reference;
    if (is_write)
        min_age_count_write(segment, entry->size);
    struct shadow *shadow = &segment->store->shadow;
    uint64_t hash = transaction->probe->hash;
    if (UNLIKELY(shadow_samples(shadow, hash, entry->size)))
        shadow_note_write(shadow, hash, entry->size,
                          transaction->slot ? 0 : sketch_frequency(&segment->policy.sketch, hash));
    space_tidy(segment);
    if (UNLIKELY(kind == PUT_PINNED))
        space_lease_exactly(segment);
    else
        policy_balance(segment);
    return true;
}

void store_remove(struct transaction *transaction, enum entry_change cause) {
    struct segment *segment = transaction->segment;
    if (!transaction->slot) {
        shadow_forget(&segment->store->shadow, transaction->probe->hash);
        return;
    }
    segment_remove(segment, LOAD_RELAXED(transaction->slot), transaction->probe->hash, cause);
    space_tidy(segment);
}

void store_end(struct transaction *transaction) {
    space_unlock(transaction->segment);
}
