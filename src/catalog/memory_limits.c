#include "catalog/memory_limits.h"

#include "memory/allocator.h"
#include "memory/reserve.h"

/* Resident memory may exceed `memory` by 16 MiB, for code, stacks and the following. */
#define BUDGET_FREE ((int64_t)MIB) /* the reserve that takes nothing from the store */
#define CEILING_ABOVE (12 * MIB)   /* where freed pages are purged and the store shrinks */
/* What is resident at the start, with the buffers that workers will come to use, is overhead from
 * the outset as far as it exceeds this. */
#define START_FREE ((int64_t)(8 * MIB))
#define WORKER_BUFFERS (768 * KIB)
#define LEND_STEP ((int64_t)(256 * KIB))
#define SHRINK_STEP ((int64_t)MIB)
#define SHARE_LEAST ((int64_t)MIB)

enum {
    GAPS_SHARE = 6,
    GAPS_STEP_SHARE = 64,
    CALM_REVIEWS = 30,
    PURGES_TOLERATED = 2,
    SHRINK_STEPS_AT_ONCE = 4
};

static uint64_t assigned_memory(const struct config *config) {
    uint64_t sum = 0;
    for (size_t i = 0; i < config->cache_count; i++)
        sum += config->caches[i].own_store ? config->caches[i].store.memory : 0;
    return sum;
}

struct division memory_limits_divide(const struct config *config, uint64_t memory) {
    struct division division = {.unassigned = (int64_t)memory - (int64_t)assigned_memory(config)};
    int64_t borrowers = 0;
    for (size_t i = 0; i < config->cache_count; i++) {
        division.shared_store_used |= !config->caches[i].own_store;
        borrowers += config->caches[i].own_store && !config->caches[i].store.memory;
    }
    division.each =
        max_i64(division.unassigned, 0) / max_i64(borrowers + division.shared_store_used, 1);
    return division;
}

static bool borrows(const struct managed_store *managed) {
    return managed->owner && !managed->config->memory;
}

const char *memory_limits_objection(const struct catalog *catalog, uint64_t memory) {
    struct division division = memory_limits_divide(catalog->config, memory);
    if (division.unassigned < SHARE_LEAST)
        return "the named caches' own memory would not fit";
    if (division.unassigned < config_room_for_values(catalog->config))
        return "values of max_item_size would not fit";
    for (size_t i = 0; i < catalog->store_count; i++) {
        const struct managed_store *managed = &catalog->stores[i];
        if ((!managed->owner || borrows(managed)) &&
            store_least_memory(managed->store) > division.each)
            return "too little for the cache's segments; change memory and reload instead";
    }
    return NULL;
}

static int64_t least_share(const struct managed_store *managed) {
    return max_i64(SHARE_LEAST, store_least_memory(managed->store));
}

/* A store that cannot evict, or that may be told to shrink to nothing, cannot lend. */
static bool lends(const struct managed_store *managed) {
    return managed->config->policy != CONFIG_POLICY_NONE && !managed->soft;
}

static int64_t goal_of(const struct catalog *catalog, const struct managed_store *managed) {
    int64_t borne = min_i64(catalog->overhead, catalog->part / 2);
    if (managed != catalog->flexible)
        borne = (int64_t)((__int128)(catalog->overhead - borne) * managed->share /
                          max_i64((int64_t)catalog->memory - catalog->part, 1));
    return managed->share - managed->given_up - borne;
}

static void apply(struct managed_store *managed, int64_t limit) {
    store_change_memory(managed->store, limit - managed->applied);
    managed->applied = limit;
}

/* Raises the limits that have risen, and sets the reserve's limit and the ceiling to match. */
static void follow_goals(struct catalog *catalog) {
    int64_t unshed = 0;
    for (struct managed_store *managed = catalog->stores;
         managed < catalog->stores + catalog->store_count; managed++) {
        if (goal_of(catalog, managed) > managed->applied)
            apply(managed, goal_of(catalog, managed));
        unshed += max_i64(managed->applied - managed->share, 0);
    }
    allocator_set_ceiling(catalog->memory + (size_t)unshed + CEILING_ABOVE);

    const struct managed_store *flexible = catalog->flexible;
    int64_t room = catalog->part / 2;
    if (flexible->config->policy == CONFIG_POLICY_NONE)
        room = min_i64(room, flexible->applied - (int64_t)store_leased(flexible->store));
    size_t least = 2 * catalog->config->max_item_size + 2 * MIB;
    reserve_set_limits(max_u64((size_t)max_i64(room, 0), least), least);
}

static void assign(struct catalog *catalog, uint64_t memory) {
    struct division division = memory_limits_divide(catalog->config, memory);
    catalog->memory = memory;
    catalog->part = division.each;
    for (struct managed_store *managed = catalog->stores;
         managed < catalog->stores + catalog->store_count; managed++) {
        if (managed == catalog->flexible)
            managed->share = lends(managed) ? division.unassigned : division.each;
        else
            managed->share = managed->owner && managed->config->memory
                                 ? (int64_t)managed->config->memory
                                 : division.each;
        managed->given_up =
            min_i64(managed->given_up, max_i64(managed->share - least_share(managed), 0));
    }
    catalog->overhead = min_i64(catalog->overhead, (int64_t)memory / 2);
    follow_goals(catalog);
}

void memory_limits_dissolve(struct catalog *catalog) {
    for (size_t i = 0; i < catalog->store_count; i++)
        store_set_lender(catalog->stores[i].store, NULL);
    if (catalog->flexible)
        store_change_memory(catalog->flexible->store, atomic_exchange(&catalog->lent, 0));
}

void memory_limits_establish(struct catalog *catalog, uint64_t memory) {
    struct managed_store *end = catalog->stores + catalog->store_count;
    struct managed_store *flexible = catalog->stores;
    if (!memory_limits_divide(catalog->config, memory).shared_store_used)
        for (struct managed_store *managed = catalog->stores; managed < end && !flexible->owner;
             managed++)
            if (borrows(managed))
                flexible = managed;
    catalog->flexible = flexible;
    for (struct managed_store *managed = catalog->stores; managed < end; managed++) {
        struct store_settings settings = catalog_store_settings(managed->config, memory);
        store_set_rules(managed->store, settings.policy, settings.max_items);
        if (managed != flexible && borrows(managed) && lends(flexible))
            store_set_lender(managed->store, flexible->store);
    }
    assign(catalog, memory);
    if (catalog->generation > 1)
        return;
    size_t fixed = allocator_resident() + catalog->config->threads * WORKER_BUFFERS;
    catalog->least_overhead = min_i64(max_i64((int64_t)fixed - START_FREE, 0), flexible->share / 8);
    catalog->overhead = catalog->least_overhead;
}

void memory_limits_set_memory(struct catalog *catalog, uint64_t memory) {
    pthread_mutex_lock(&catalog->limits_lock);
    assign(catalog, memory);
    pthread_mutex_unlock(&catalog->limits_lock);
}

static int64_t loan_needed(void) {
    return (max_i64((int64_t)reserve_used() - BUDGET_FREE, 0) + LEND_STEP - 1) / LEND_STEP *
           LEND_STEP;
}

/* For resident memory that is above the ceiling with nothing left to purge, as when gaps too small
 * to hand back lie between values. Whatever the stores take to be spare is then not there either.
 */
static void raise_overhead(struct catalog *catalog, int64_t excess) {
    int64_t overhead = excess + (int64_t)catalog->memory - LOAD_RELAXED(&catalog->lent);
    for (size_t i = 0; i < catalog->store_count; i++)
        overhead -= (int64_t)store_leased(catalog->stores[i].store);
    catalog->overhead = max_i64(catalog->overhead, min_i64(overhead, (int64_t)catalog->memory / 2));
    catalog->calm_reviews = 0;
}

static void make_up_for(struct catalog *catalog, int64_t excess, int64_t now) {
    pthread_mutex_lock(&catalog->limits_lock);
    raise_overhead(catalog, excess);
    pthread_mutex_unlock(&catalog->limits_lock);
    for (unsigned steps = 0; steps < SHRINK_STEPS_AT_ONCE && memory_limits_shrink(catalog, now);
         steps++) {
    }
}

bool memory_limits_unsettled(const struct catalog *catalog) {
    return loan_needed() > LOAD_RELAXED(&catalog->lent);
}

void memory_limits_settle(struct catalog *catalog, int64_t now) {
    int64_t needed = loan_needed();
    int64_t lent = LOAD_RELAXED(&catalog->lent);
    if (needed > lent && atomic_compare_exchange_strong(&catalog->lent, &lent, needed))
        store_change_memory(catalog->flexible->store, lent - needed);
    store_settle(catalog->flexible->store, now, REMOVED_SIZE);
    int64_t excess = allocator_take_excess();
    if (UNLIKELY(excess))
        make_up_for(catalog, excess, now);
}

bool memory_limits_shrink(struct catalog *catalog, int64_t now) {
    for (struct managed_store *managed = catalog->stores;
         managed < catalog->stores + catalog->store_count; managed++) {
        pthread_mutex_lock(&catalog->limits_lock);
        int64_t goal = goal_of(catalog, managed);
        bool falls = goal < managed->applied;
        if (falls)
            apply(managed,
                  max_i64(goal, managed->applied - store_spare(managed->store) - SHRINK_STEP));
        enum entry_change cause = falls && managed->given_up ? REMOVED_COLLECTED : REMOVED_SIZE;
        pthread_mutex_unlock(&catalog->limits_lock);
        store_settle(managed->store, now, cause);
        if (falls)
            return true;
    }
    return false;
}

/* Values of mixed sizes leave free gaps between them. Purging those costs a page fault for each
 * page used again, so while purges recur the store shrinks to leave the gaps room; it takes the
 * room back slowly once they have stopped. */
static void review_overhead(struct catalog *catalog, int64_t excess) {
    int64_t part = catalog->part;
    uint64_t purges = allocator_forced_purges();
    bool recur = purges - catalog->purges_seen > PURGES_TOLERATED;
    if (recur && catalog->overhead < part / GAPS_SHARE)
        catalog->overhead += part / GAPS_STEP_SHARE;
    catalog->calm_reviews = recur || excess > 0 ? 0 : catalog->calm_reviews + 1;
    catalog->purges_seen = purges;
    if (excess > 0)
        raise_overhead(catalog, excess);
    else if (excess < -SHRINK_STEP && catalog->calm_reviews > CALM_REVIEWS)
        catalog->overhead = max_i64(catalog->overhead - max_i64(LEND_STEP, part / 1024),
                                    min_i64(catalog->least_overhead, part / 8));
}

void memory_limits_review(struct catalog *catalog) {
    int64_t needed = loan_needed();
    int64_t lent = LOAD_RELAXED(&catalog->lent);
    if (needed < lent && atomic_compare_exchange_strong(&catalog->lent, &lent, needed))
        store_change_memory(catalog->flexible->store, lent - needed);

    int64_t excess = allocator_trim();
    pthread_mutex_lock(&catalog->limits_lock);
    review_overhead(catalog, excess);
    follow_goals(catalog);
    pthread_mutex_unlock(&catalog->limits_lock);
}

bool memory_limits_any_soft(const struct catalog *catalog) {
    for (size_t i = 0; i < catalog->store_count; i++)
        if (catalog->stores[i].soft)
            return true;
    return false;
}

void memory_limits_review_host(struct catalog *catalog, const struct host_memory *host) {
    int64_t total = (int64_t)host->total;
    int64_t available = (int64_t)host->available;
    int64_t shortage = available < total / 10 ? total / 8 - available : 0;
    int64_t surplus = max_i64(available - total / 5, 0);
    pthread_mutex_lock(&catalog->limits_lock);
    for (struct managed_store *managed = catalog->stores;
         managed < catalog->stores + catalog->store_count; managed++) {
        if (!managed->soft)
            continue;
        if (shortage > 0) {
            int64_t held = (int64_t)store_leased(managed->store);
            int64_t kept = min_i64(max_i64(held - shortage, least_share(managed)), managed->share);
            managed->given_up = max_i64(managed->given_up, managed->share - kept);
            shortage -= max_i64(held - kept, 0);
        } else {
            int64_t regained = min_i64(managed->given_up, surplus);
            managed->given_up -= regained;
            surplus -= regained;
        }
    }
    follow_goals(catalog);
    pthread_mutex_unlock(&catalog->limits_lock);
}
