#include "cache/shares.h"

#include "base/allocator.h"
#include "base/budget.h"

/* Resident memory may exceed `memory` by 16 MiB, for code, stacks and the following. */
#define BUDGET_FREE ((int64_t)MIB) /* the budget that takes nothing from the store */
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

struct division shares_divide(const struct config *config, uint64_t memory) {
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

static bool borrows(const struct shelf *shelf) {
    return shelf->owner && !shelf->config->memory;
}

const char *shares_objection(const struct catalog *catalog, uint64_t memory) {
    struct division division = shares_divide(catalog->config, memory);
    if (division.unassigned < SHARE_LEAST)
        return "the named caches' own memory would not fit";
    if (division.unassigned < config_room_for_values(catalog->config))
        return "values of max_item_size would not fit";
    for (size_t i = 0; i < catalog->shelf_count; i++) {
        const struct shelf *shelf = &catalog->shelves[i];
        if ((!shelf->owner || borrows(shelf)) && store_least_memory(shelf->store) > division.each)
            return "too little for the cache's segments; change memory and reload instead";
    }
    return NULL;
}

static int64_t least_share(const struct shelf *shelf) {
    return max_i64(SHARE_LEAST, store_least_memory(shelf->store));
}

/* A store that cannot evict, or that may be told to shrink to nothing, cannot lend. */
static bool lends(const struct shelf *shelf) {
    return shelf->config->policy != POLICY_NONE && !shelf->soft;
}

static int64_t goal_of(const struct catalog *catalog, const struct shelf *shelf) {
    int64_t borne = min_i64(catalog->overhead, catalog->part / 2);
    if (shelf != catalog->flexible)
        borne = (int64_t)((__int128)(catalog->overhead - borne) * shelf->share /
                          max_i64((int64_t)catalog->memory - catalog->part, 1));
    return shelf->share - shelf->given_up - borne;
}

static void apply(struct shelf *shelf, int64_t limit) {
    store_change_memory(shelf->store, limit - shelf->applied);
    shelf->applied = limit;
}

/* Raises the limits that have risen, and sets the budget's limit and the ceiling to match. */
static void follow_goals(struct catalog *catalog) {
    int64_t unshed = 0;
    for (struct shelf *shelf = catalog->shelves; shelf < catalog->shelves + catalog->shelf_count;
         shelf++) {
        if (goal_of(catalog, shelf) > shelf->applied)
            apply(shelf, goal_of(catalog, shelf));
        unshed += max_i64(shelf->applied - shelf->share, 0);
    }
    allocator_set_ceiling(catalog->memory + (size_t)unshed + CEILING_ABOVE);

    const struct shelf *flexible = catalog->flexible;
    int64_t room = catalog->part / 2;
    if (flexible->config->policy == POLICY_NONE)
        room = min_i64(room, flexible->applied - (int64_t)store_leased(flexible->store));
    budget_set_limit(
        (size_t)max_i64(room, 2 * (int64_t)catalog->config->max_item_size + 2 * BUDGET_FREE));
}

static void assign(struct catalog *catalog, uint64_t memory) {
    struct division division = shares_divide(catalog->config, memory);
    catalog->memory = memory;
    catalog->part = division.each;
    for (struct shelf *shelf = catalog->shelves; shelf < catalog->shelves + catalog->shelf_count;
         shelf++) {
        if (shelf == catalog->flexible)
            shelf->share = lends(shelf) ? division.unassigned : division.each;
        else
            shelf->share = shelf->owner && shelf->config->memory ? (int64_t)shelf->config->memory
                                                                 : division.each;
        shelf->given_up = min_i64(shelf->given_up, max_i64(shelf->share - least_share(shelf), 0));
    }
    catalog->overhead = min_i64(catalog->overhead, (int64_t)memory / 2);
    follow_goals(catalog);
}

void shares_dissolve(struct catalog *catalog) {
    for (size_t i = 0; i < catalog->shelf_count; i++)
        store_set_lender(catalog->shelves[i].store, NULL);
    if (catalog->flexible)
        store_change_memory(catalog->flexible->store, atomic_exchange(&catalog->lent, 0));
}

void shares_establish(struct catalog *catalog, uint64_t memory) {
    struct shelf *end = catalog->shelves + catalog->shelf_count;
    struct shelf *flexible = catalog->shelves;
    if (!shares_divide(catalog->config, memory).shared_store_used)
        for (struct shelf *shelf = catalog->shelves; shelf < end && !flexible->owner; shelf++)
            if (borrows(shelf))
                flexible = shelf;
    catalog->flexible = flexible;
    for (struct shelf *shelf = catalog->shelves; shelf < end; shelf++) {
        store_set_rules(shelf->store, shelf->config->policy, shelf->config->max_items);
        if (shelf != flexible && borrows(shelf) && lends(flexible))
            store_set_lender(shelf->store, flexible->store);
    }
    assign(catalog, memory);
    if (catalog->generation > 1)
        return;
    size_t fixed = allocator_resident() + catalog->config->threads * WORKER_BUFFERS;
    catalog->least_overhead = min_i64(max_i64((int64_t)fixed - START_FREE, 0), flexible->share / 8);
    catalog->overhead = catalog->least_overhead;
}

void shares_set_memory(struct catalog *catalog, uint64_t memory) {
    pthread_mutex_lock(&catalog->shares_lock);
    assign(catalog, memory);
    pthread_mutex_unlock(&catalog->shares_lock);
}

static int64_t loan_needed(void) {
    return (max_i64((int64_t)budget_used() - BUDGET_FREE, 0) + LEND_STEP - 1) / LEND_STEP *
           LEND_STEP;
}

/* For resident memory that is above the ceiling with nothing left to purge, as when gaps too small
 * to hand back lie between values. Whatever the stores take to be spare is then not there either.
 */
static void raise_overhead(struct catalog *catalog, int64_t excess) {
    int64_t overhead = excess + (int64_t)catalog->memory - LOAD_RELAXED(&catalog->lent);
    for (size_t i = 0; i < catalog->shelf_count; i++)
        overhead -= (int64_t)store_leased(catalog->shelves[i].store);
    catalog->overhead = max_i64(catalog->overhead, min_i64(overhead, (int64_t)catalog->memory / 2));
    catalog->calm_reviews = 0;
}

static void make_up_for(struct catalog *catalog, int64_t excess, int64_t now) {
    pthread_mutex_lock(&catalog->shares_lock);
    raise_overhead(catalog, excess);
    pthread_mutex_unlock(&catalog->shares_lock);
    for (unsigned steps = 0; steps < SHRINK_STEPS_AT_ONCE && shares_shrink(catalog, now); steps++) {
    }
}

bool shares_unsettled(const struct catalog *catalog) {
    return loan_needed() > LOAD_RELAXED(&catalog->lent);
}

void shares_settle(struct catalog *catalog, int64_t now) {
    int64_t needed = loan_needed();
    int64_t lent = LOAD_RELAXED(&catalog->lent);
    if (needed > lent && atomic_compare_exchange_strong(&catalog->lent, &lent, needed))
        store_change_memory(catalog->flexible->store, lent - needed);
    store_settle(catalog->flexible->store, now, REMOVED_SIZE);
    int64_t excess = allocator_take_excess();
    if (UNLIKELY(excess))
        make_up_for(catalog, excess, now);
}

bool shares_shrink(struct catalog *catalog, int64_t now) {
    for (struct shelf *shelf = catalog->shelves; shelf < catalog->shelves + catalog->shelf_count;
         shelf++) {
        pthread_mutex_lock(&catalog->shares_lock);
        int64_t goal = goal_of(catalog, shelf);
        bool falls = goal < shelf->applied;
        if (falls)
            apply(shelf, max_i64(goal, shelf->applied - store_spare(shelf->store) - SHRINK_STEP));
        enum entry_change cause = falls && shelf->given_up ? REMOVED_COLLECTED : REMOVED_SIZE;
        pthread_mutex_unlock(&catalog->shares_lock);
        store_settle(shelf->store, now, cause);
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

void shares_review(struct catalog *catalog) {
    int64_t needed = loan_needed();
    int64_t lent = LOAD_RELAXED(&catalog->lent);
    if (needed < lent && atomic_compare_exchange_strong(&catalog->lent, &lent, needed))
        store_change_memory(catalog->flexible->store, lent - needed);

    int64_t excess = allocator_trim();
    pthread_mutex_lock(&catalog->shares_lock);
    review_overhead(catalog, excess);
    follow_goals(catalog);
    pthread_mutex_unlock(&catalog->shares_lock);
}

bool shares_any_soft(const struct catalog *catalog) {
    for (size_t i = 0; i < catalog->shelf_count; i++)
        if (catalog->shelves[i].soft)
            return true;
    return false;
}

void shares_review_host(struct catalog *catalog, const struct host_memory *host) {
    int64_t total = (int64_t)host->total;
    int64_t available = (int64_t)host->available;
    int64_t shortage = available < total / 10 ? total / 8 - available : 0;
    int64_t surplus = max_i64(available - total / 5, 0);
    pthread_mutex_lock(&catalog->shares_lock);
    for (struct shelf *shelf = catalog->shelves; shelf < catalog->shelves + catalog->shelf_count;
         shelf++) {
        if (!shelf->soft)
            continue;
        if (shortage > 0) {
            int64_t held = (int64_t)store_leased(shelf->store);
            int64_t kept = min_i64(max_i64(held - shortage, least_share(shelf)), shelf->share);
            shelf->given_up = max_i64(shelf->given_up, shelf->share - kept);
            shortage -= max_i64(held - kept, 0);
        } else {
            int64_t regained = min_i64(shelf->given_up, surplus);
            shelf->given_up -= regained;
            surplus -= regained;
        }
    }
    follow_goals(catalog);
    pthread_mutex_unlock(&catalog->shares_lock);
}
