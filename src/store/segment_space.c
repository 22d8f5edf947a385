#include "store/segment_space.h"

#include "store/cleaner.h"

enum {
    LEASE_STEP = BLOCK_SIZE,
    DRAIN_STEP = 8,
    SETTLE_SAMPLE = 8,
    SETTLE_STEP = BLOCK_SIZE,
    SETTLE_ENTRIES = 1024
};

uint64_t space_charge(const struct segment *segment) {
    const struct blocks *blocks = &segment->blocks;
    /* A store that cannot evict sets the cleaner's share aside from the start. */
    uint64_t holes =
        segment->store->policy == POLICY_NONE ? blocks->live / CLEANER_TIGHT : blocks->holes;
    return segment_bytes(segment) + blocks->queues[QUEUE_FLUSHED].bytes + holes + blocks->waste +
           segment->overhead;
}

static int64_t share_of(const struct segment *segment, const struct quota *quota) {
    return max_i64(LOAD_RELAXED(&quota->limit), 0) >> LOAD_RELAXED(&segment->depth);
}

uint64_t space_entries_when_full(const struct segment *segment) {
    const struct store *store = segment->store;
    uint64_t each = (segment_bytes(segment) + segment->overhead) / (segment_count(segment) + 1) + 1;
    return min_u64((uint64_t)share_of(segment, &store->bytes) / each,
                   (uint64_t)share_of(segment, &store->entries));
}

static bool extend(struct quota *quota, _Atomic int64_t *lease, int64_t wanted, int64_t bonus) {
    int64_t held = LOAD_RELAXED(lease);
    if (LIKELY(wanted <= held))
        return true;
    int64_t taken = quota_lease(quota, wanted - held, bonus);
    STORE_RELAXED(lease, held + taken);
    return taken > 0;
}

static void set_lease(struct quota *quota, _Atomic int64_t *lease, int64_t amount) {
    atomic_fetch_add(&quota->spare, LOAD_RELAXED(lease) - amount);
    STORE_RELAXED(lease, amount);
}

/* `earlier` is what the segment held before the write that needs room. */
static bool overdraw(struct segment *segment, struct quota *quota, _Atomic int64_t *lease,
                     int64_t wanted, int64_t earlier) {
    int64_t share = share_of(segment, quota);
    if (earlier > 0 && earlier >= share - share / 8)
        return false;
    set_lease(quota, lease, wanted);
    segment->overdrawn = true;
    return true;
}

static bool free_without_evicting(struct segment *segment) {
    return segment_drain(segment, DRAIN_STEP) ||
           (cleaner_wanted(segment, CLEANER_TIGHT) && !epoch_backlogged() && cleaner_run(segment));
}

/* A store that cannot evict must not refuse a write while other segments still hold flushed items.
 * The segment overdraws, and space_unlock repays that by discarding some of those. */
static bool draw_on_flushed(struct segment *segment, int64_t wanted) {
    struct store *store = segment->store;
    if (store->policy != POLICY_NONE || !LOAD_RELAXED(&store->draining))
        return false;
    set_lease(&store->bytes, &segment->byte_lease, wanted);
    segment->overdrawn = true;
    return true;
}

bool space_available(struct segment *segment, int64_t bytes, int64_t entries) {
    struct store *store = segment->store;
    if (store->counts_entries && !extend(&store->entries, &segment->entry_lease,
                                         (int64_t)segment_count(segment) + entries, 0))
        return false;
    while (!extend(&store->bytes, &segment->byte_lease, (int64_t)space_charge(segment) + bytes,
                   LEASE_STEP))
        if (!free_without_evicting(segment))
            return draw_on_flushed(segment, (int64_t)space_charge(segment) + bytes);
    return true;
}

static int64_t fresh_footprint(const struct segment *segment) {
    return segment->fresh ? (int64_t)item_footprint(segment_item(segment, segment->fresh)) : 0;
}

bool space_needed(struct segment *segment) {
    struct store *store = segment->store;
    int64_t count = (int64_t)segment_count(segment);
    if (store->counts_entries && !extend(&store->entries, &segment->entry_lease, count, 0) &&
        !overdraw(segment, &store->entries, &segment->entry_lease, count, count - 1))
        return true;
    if (LIKELY(space_available(segment, 0, 0)))
        return false;
    int64_t charge = (int64_t)space_charge(segment);
    int64_t earlier = count > 1 ? charge - fresh_footprint(segment) : 0;
    return !overdraw(segment, &store->bytes, &segment->byte_lease, charge, earlier);
}

bool space_tidy(struct segment *segment) {
    enum cleaner_tolerance tolerance =
        segment->store->policy == POLICY_NONE ? CLEANER_TIGHT : CLEANER_RELAXED;
    /* A block's worth is always tolerated, or a nearly empty segment would clean without end. */
    if (LIKELY(segment->blocks.holes < BLOCK_SIZE || !cleaner_wanted(segment, tolerance)))
        return false;
    return segment_drain(segment, DRAIN_STEP) || cleaner_run(segment);
}

static void return_leases(struct segment *segment, int64_t kept) {
    struct store *store = segment->store;
    int64_t charge = (int64_t)space_charge(segment);
    if (LOAD_RELAXED(&segment->byte_lease) > charge + 2 * kept)
        set_lease(&store->bytes, &segment->byte_lease, charge + kept);
    int64_t count = (int64_t)segment_count(segment);
    if (LOAD_RELAXED(&segment->entry_lease) > count)
        set_lease(&store->entries, &segment->entry_lease, count);
}

void space_lease_exactly(struct segment *segment) {
    struct store *store = segment->store;
    bool in_use = segment->number < store_segment_count(store);
    set_lease(&store->bytes, &segment->byte_lease, in_use ? (int64_t)space_charge(segment) : 0);
    if (store->counts_entries)
        set_lease(&store->entries, &segment->entry_lease, (int64_t)segment_count(segment));
}

static int64_t debt_of(const struct quota *quota) {
    return -LOAD_RELAXED(&quota->spare);
}

static struct segment *fullest_of_a_few(struct store *store, bool by_entries) {
    uint32_t first = atomic_fetch_add(&store->settle_cursor, SETTLE_SAMPLE + 1);
    struct segment *fullest = NULL;
    int64_t most = -1;
    for (uint32_t i = 0; i < SETTLE_SAMPLE; i++) {
        struct segment *segment = store->segments[(first + i) % store_segment_count(store)];
        int64_t lease = LOAD_RELAXED(by_entries ? &segment->entry_lease : &segment->byte_lease);
        if (lease > most) {
            most = lease;
            fullest = segment;
        }
    }
    return fullest;
}

/* Pays part of the store's debt out of one segment. Returns false if that had nothing to give. */
static bool collect_debt(struct segment *segment, int64_t now, enum entry_change cause,
                         bool even_fresh) {
    struct store *store = segment->store;
    segment_lock(segment, now);
    if (even_fresh)
        segment->fresh = NO_ITEM;
    int64_t bytes = LOAD_RELAXED(&segment->byte_lease);
    int64_t entries = LOAD_RELAXED(&segment->entry_lease);
    int64_t bytes_left = bytes - max_i64(0, min_i64(debt_of(&store->bytes), SETTLE_STEP));
    int64_t entries_left = entries - max_i64(0, min_i64(debt_of(&store->entries), SETTLE_ENTRIES));
    while (entries_left < entries && (int64_t)segment_count(segment) > entries_left &&
           policy_evict(segment, cause)) {
    }
    while (bytes_left < bytes && (int64_t)space_charge(segment) > bytes_left &&
           (free_without_evicting(segment) || policy_evict(segment, cause))) {
    }
    return_leases(segment, 0);
    bool gave = (bytes_left < bytes && LOAD_RELAXED(&segment->byte_lease) < bytes) ||
                (entries_left < entries && LOAD_RELAXED(&segment->entry_lease) < entries);
    pthread_mutex_unlock(&segment->lock);
    return gave;
}

static bool in_debt(const struct store *store) {
    return debt_of(&store->bytes) > 0 || debt_of(&store->entries) > 0;
}

/* Asks the fullest segments first, then each in turn, and only then takes the items that were
 * written last; never that of `writer`, whose client has not had its reply yet. */
static void settle(struct store *store, int64_t now, enum entry_change cause,
                   const struct segment *writer) {
    while (in_debt(store) &&
           collect_debt(fullest_of_a_few(store, debt_of(&store->entries) > 0), now, cause, false))
        if (!writer)
            epoch_throttle();
    for (int pass = 0; pass < 2; pass++) {
        for (bool gave = true; gave;) {
            gave = false;
            for (uint32_t i = 0; i < store_segment_count(store); i++) {
                if (!in_debt(store))
                    return;
                gave |= collect_debt(store->segments[i], now, cause,
                                     pass && store->segments[i] != writer);
            }
        }
    }
}

void store_settle(struct store *store, int64_t now, enum entry_change cause) {
    if (store->policy != POLICY_NONE)
        settle(store, now, cause, NULL);
}

void space_unlock(struct segment *segment) {
    bool overdrawn = segment->overdrawn;
    int64_t now = segment->now;
    segment->overdrawn = false;
    return_leases(segment, LEASE_STEP);
    pthread_mutex_unlock(&segment->lock);
    if (UNLIKELY(overdrawn))
        settle(segment->store, now, REMOVED_SIZE, segment);
}
