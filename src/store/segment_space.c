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
    /* A store that cannot evict is charged for the most holes that the cleaner tolerates, whether
     * or not it has them yet. */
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

/* A segment that holds well under its share takes more than the quota has, and space_unlock makes
 * fuller segments repay that. `earlier` is what it held before the write that needs room. Returns
 * false if the segment must evict instead. */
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

void space_overdraw(struct segment *segment) {
    space_lease_exactly(segment);
    segment->overdrawn = true;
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

/* One attempt to bring a store back within its limits. */
struct settlement {
    struct store *store;
    int64_t now;
    enum entry_change cause;
    const struct segment *writer; /* whose overdraft it repays, or NULL */
};

/* Pays part of the store's debt out of one segment. Returns false if that had nothing to give. */
static bool collect_debt(const struct settlement *settlement, struct segment *segment,
                         enum eviction_effort effort) {
    struct store *store = segment->store;
    enum entry_change cause = settlement->cause;
    struct eviction_search search = {.effort = effort};
    segment_lock(segment, settlement->now);
    /* The writer's client has not had its reply yet, so its item is spared to the end. */
    if (effort >= EFFORT_THOROUGH && segment != settlement->writer)
        segment->fresh = NO_ITEM;
    int64_t bytes = LOAD_RELAXED(&segment->byte_lease);
    int64_t entries = LOAD_RELAXED(&segment->entry_lease);
    int64_t bytes_left = bytes - max_i64(0, min_i64(debt_of(&store->bytes), SETTLE_STEP));
    int64_t entries_left = entries - max_i64(0, min_i64(debt_of(&store->entries), SETTLE_ENTRIES));
    /* If another thread has just paid the debt, nothing is asked here, and that counts as giving.
     */
    bool gave = bytes_left == bytes && entries_left == entries;
    gave |= bytes_left < bytes && (int64_t)space_charge(segment) < bytes;
    while (entries_left < entries && (int64_t)segment_count(segment) > entries_left &&
           policy_evict(segment, cause, &search))
        gave = true;
    while (bytes_left < bytes && (int64_t)space_charge(segment) > bytes_left &&
           (free_without_evicting(segment) || policy_evict(segment, cause, &search)))
        gave = true;
    /* Passing over young items may have added to the waste at the ends of blocks. */
    if (store->policy == POLICY_NONE)
        return_leases(segment, 0);
    else
        space_lease_exactly(segment);
    pthread_mutex_unlock(&segment->lock);
    return gave;
}

static bool in_debt(const struct store *store) {
    return debt_of(&store->bytes) > 0 || debt_of(&store->entries) > 0;
}

/* Asks each segment in turn for as long as any gives. Returns whether to stop: the debt is paid,
 * or a writer, who cannot dispose of the blocks that it retires, must leave the rest to
 * store_settle. */
static bool collect_from_all(const struct settlement *settlement, enum eviction_effort effort) {
    struct store *store = settlement->store;
    for (bool gave = true; gave;) {
        gave = false;
        for (uint32_t i = 0; i < store_segment_count(store); i++) {
            if (!in_debt(store))
                return true;
            gave |= collect_debt(settlement, store->segments[i], effort);
            if (!settlement->writer)
                epoch_throttle();
            else if (effort == EFFORT_THOROUGH && epoch_backlogged())
                return true;
        }
    }
    return !in_debt(store);
}

/* Items that are due to leave a window have the least claim to stay, in whichever segment. */
static void collect_from_windows(const struct settlement *settlement) {
    struct store *store = settlement->store;
    uint32_t first = atomic_fetch_add(&store->settle_cursor, 1);
    for (uint32_t i = 0; i < SETTLE_SAMPLE && i < store_segment_count(store); i++) {
        struct segment *segment = store->segments[(first + i) % store_segment_count(store)];
        while (in_debt(store) && collect_debt(settlement, segment, EFFORT_WINDOW)) {
        }
    }
}

/* Asks the fullest segments first, and then all. Young items go only if nothing else is left in the
 * whole store, and then the oldest of them go first. */
static void settle(const struct settlement *settlement) {
    struct store *store = settlement->store;
    if (settlement->writer && store->policy == POLICY_TINYLFU)
        collect_from_windows(settlement);
    while (in_debt(store) &&
           collect_debt(settlement, fullest_of_a_few(store, debt_of(&store->entries) > 0),
                        EFFORT_QUICK))
        if (!settlement->writer)
            epoch_throttle();
    if (!in_debt(store))
        return;
    min_age_review(store);
    if (collect_from_all(settlement, EFFORT_QUICK))
        return;
    do {
        if (collect_from_all(settlement, EFFORT_THOROUGH))
            return;
    } while (min_age_give_way(store));
    collect_from_all(settlement, EFFORT_EVEN_YOUNG);
}

bool store_is_over_limit(const struct store *store) {
    return store->policy != POLICY_NONE && in_debt(store);
}

void store_settle(struct store *store, int64_t now, enum entry_change cause) {
    if (store->policy != POLICY_NONE)
        settle(&(struct settlement){store, now, cause, NULL});
}

void space_unlock(struct segment *segment) {
    bool overdrawn = segment->overdrawn;
    int64_t now = segment->now;
    segment->overdrawn = false;
    return_leases(segment, LEASE_STEP);
    pthread_mutex_unlock(&segment->lock);
    if (UNLIKELY(overdrawn))
        settle(&(struct settlement){segment->store, now, REMOVED_SIZE, segment});
}
