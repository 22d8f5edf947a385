#include "catalog/memory_limits.h"

#include "memory/allocator.h"
#include "memory/heap.h"
#include "memory/reserve.h"

/* Resident memory may exceed `memory` by 16 MiB, for code, stacks and the following. */
#define RESERVE_FREE ((int64_t)MIB) /* so much of the reserve takes nothing from the stores */
#define CEILING_ABOVE (12 * MIB)    /* where freed pages are purged and overhead is counted */
/* The process needs some memory before it holds any entry: what is resident at the start, and the
 * workers' buffers. This much of that is free, and the rest counts as overhead. */
#define START_FREE ((int64_t)(8 * MIB))
#define WORKER_BUFFERS (768 * KIB)
#define ROOM_STEP ((int64_t)(256 * KIB))
#define SHRINK_STEP ((int64_t)MIB)
#define SHARE_LEAST ((int64_t)MIB)

enum {
    WHOLE = 65536, /* the fraction that stands for 1 */
    ITEMS_STEP = 8192,
    GAPS_SHARE = 6,
    GAPS_STEP_SHARE = 64,
    CALM_REVIEWS = 30,
    PURGES_TOLERATED = 2,
    STEPS_AT_ONCE = 4,
    RESERVE_SHARE_WITH_FLASH = 16,
};

#define EACH_STORE(managed, limits)                                                                \
    for (struct managed_store * (managed) = (limits)->stores;                                      \
         (managed) < (limits)->stores + (limits)->store_count; (managed)++)

/* The memory that no cache has as its own, and how it is cut up. */
struct division {
    int64_t unassigned;
    int64_t part;
    bool shared_store_used;
};

static struct division divide(const struct config *config, uint64_t memory) {
    struct division division = {.unassigned = (int64_t)memory};
    int64_t parts = 0;
    for (size_t i = 0; i < config->cache_count; i++) {
        const struct cache_config *cache = &config->caches[i];
        if (!cache->own_store)
            division.shared_store_used = true;
        else if (cache->store.memory)
            division.unassigned -= (int64_t)cache->store.memory;
        else
            parts++;
    }
    parts += division.shared_store_used;
    division.part = max_i64(division.unassigned, 0) / max_i64(parts, 1);
    return division;
}

static bool has_own_memory(const struct config *config, const struct store_config *store) {
    return store != &config->store && store->memory;
}

struct store_settings memory_limits_settings(const struct config *config, uint64_t memory,
                                             const struct store_config *store) {
    static const enum policy policies[] = {[CONFIG_POLICY_TINYLFU] = POLICY_TINYLFU,
                                           [CONFIG_POLICY_LRU] = POLICY_LRU,
                                           [CONFIG_POLICY_NONE] = POLICY_NONE};
    return (struct store_settings){.memory = has_own_memory(config, store)
                                                 ? store->memory
                                                 : (uint64_t)divide(config, memory).part,
                                   .max_items = store->max_items,
                                   .policy = policies[store->policy],
                                   .min_age = store->min_age,
                                   .segments = store->segments,
                                   .workers = config->threads,
                                   .initial_items = store->initial_items};
}

const char *memory_limits_objection(const struct config *config, uint64_t memory) {
    struct division division = divide(config, memory);
    if (division.unassigned < SHARE_LEAST)
        return "the named caches' own memory would not fit";
    if (division.unassigned < config_room_for_values(config))
        return "values of max_item_size would not fit";
    return NULL;
}

static bool is_pinned(const struct managed_store *managed) {
    return managed->config->policy == CONFIG_POLICY_NONE;
}

static int64_t held_by(const struct managed_store *managed) {
    return (int64_t)store_leased(managed->store);
}

static int64_t round_up(int64_t bytes) {
    return (max_i64(bytes, 0) + ROOM_STEP - 1) / ROOM_STEP * ROOM_STEP;
}

static int64_t held_by_reserve(void) {
    return max_i64((int64_t)reserve_used() - RESERVE_FREE, 0);
}

static int64_t held_by_borrowers(const struct memory_limits *limits) {
    int64_t held = 0;
    if (limits->any_borrower)
        EACH_STORE (managed, limits)
            held += managed->borrows ? held_by(managed) : 0;
    return held;
}

/* Shrinks `whole` to that fraction, but leaves out of it the least that the store needs to work. */
static int64_t scale(const struct managed_store *managed, int64_t whole, int64_t fraction) {
    int64_t least = min_i64(whole, store_least_memory(managed->store));
    return least + (int64_t)((__int128)(whole - least) * fraction / WHOLE);
}

/* What the stores other than the flexible one take from `memory`, at that fraction. */
static int64_t taken_by_others(const struct memory_limits *limits, int64_t fraction) {
    int64_t taken = 0;
    EACH_STORE (managed, limits) {
        if (managed == limits->flexible)
            continue;
        int64_t limit = scale(managed, managed->allowed, fraction);
        int64_t used = managed->borrows ? min_i64(held_by(managed), limit) : limit;
        taken += is_pinned(managed) ? max_i64(used, held_by(managed)) : used;
    }
    return taken;
}

/* The largest fraction at which all the stores fit in `room`. */
static int64_t fitting_fraction(const struct memory_limits *limits, int64_t room) {
    const struct managed_store *flexible = limits->flexible;
    int64_t half_part = min_i64(limits->part / 2, flexible->allowed);
    int64_t pinned = is_pinned(flexible) ? held_by(flexible) : 0;
    int64_t fits = 0;
    int64_t too_much = WHOLE + 1;
    for (int64_t tried = WHOLE; too_much - fits > 1; tried = (fits + too_much) / 2) {
        int64_t needed =
            taken_by_others(limits, tried) + max_i64(scale(flexible, half_part, tried), pinned);
        if (needed <= room)
            fits = tried;
        else
            too_much = tried;
    }
    return fits;
}

/* Applies the rule in the header, as if the reserve held `reserved`. */
static void set_store_limits_for(struct memory_limits *limits, int64_t reserved) {
    int64_t borrowed = held_by_borrowers(limits);
    /* Room is made a little ahead, so that not every new block calls for new limits. */
    int64_t made_room_for = round_up(reserved + borrowed);
    int64_t room =
        (int64_t)limits->memory + limits->excused - limits->overhead - (made_room_for - borrowed);
    int64_t fraction = fitting_fraction(limits, room);
    EACH_STORE (managed, limits)
        if (managed != limits->flexible)
            store_set_limit(managed->store, scale(managed, managed->allowed, fraction));
    const struct managed_store *flexible = limits->flexible;
    int64_t remaining = min_i64(room - taken_by_others(limits, fraction), flexible->allowed);
    store_set_limit(flexible->store, max_i64(remaining, scale(flexible, flexible->allowed, 0)));
    limits->fraction = fraction;
    limits->made_room_for = made_room_for;
}

static void set_store_limits(struct memory_limits *limits) {
    set_store_limits_for(limits, held_by_reserve());
}

/* The reserve may take half a part, or an eighth of the stores if that is more, but only what the
 * stores can really give: a store that cannot evict has no more than its unused room. */
static void set_reserve_limits(const struct memory_limits *limits) {
    int64_t can_give = 0;
    int64_t held = (int64_t)reserve_used();
    int64_t allowed = (int64_t)limits->memory + limits->excused;
    EACH_STORE (managed, limits) {
        int64_t has = managed->borrows ? held_by(managed) : managed->allowed;
        int64_t keeps = is_pinned(managed) ? held_by(managed) : scale(managed, has, 0);
        can_give += max_i64(has - keeps, 0);
        held += held_by(managed);
        if (is_pinned(managed))
            allowed += max_i64(held_by(managed) - managed->allowed, 0);
    }
    int64_t limit = min_i64(max_i64(limits->part / 2, can_give / 8), can_give);
    /* With flash that much is kept free, so that the reserve's growth evicts nothing. */
    if (limits->config->flash.files.count)
        limit = min_i64(limit, (int64_t)limits->memory / RESERVE_SHARE_WITH_FLASH);
    size_t bulk_least = 2 * limits->config->max_item_size + 2 * MIB;
    reserve_set_limits(max_u64((size_t)limit, bulk_least), bulk_least);
    /* The ceiling follows a falling limit down, but does not rise for a debt that is being paid. */
    allocator_set_ceiling(max_u64(limits->memory, (uint64_t)min_i64(held, allowed)) +
                          CEILING_ABOVE);
}

static int64_t goal_of(const struct managed_store *managed) {
    return managed->share - managed->given_up;
}

/* A store with more segments than its goal suits keeps room for them until they have been merged.
 */
static int64_t lowest_allowance(const struct managed_store *managed) {
    bool can_merge = store_segment_count(managed->store) > 2;
    int64_t for_segments =
        can_merge ? min_i64(store_least_memory(managed->store), managed->allowed) : 0;
    return max_i64(goal_of(managed), for_segments);
}

/* After the settings or the observations have changed. Whatever needs no eviction takes effect now,
 * and the rest is left to memory_limits_step. */
static void follow_goals(struct memory_limits *limits) {
    EACH_STORE (managed, limits) {
        int64_t in_use = is_pinned(managed) ? 0 : min_i64(managed->allowed, held_by(managed));
        managed->allowed = max_i64(lowest_allowance(managed), in_use);
    }
    int64_t taken = taken_by_others(limits, limits->fraction) + held_by(limits->flexible) +
                    held_by_reserve() + limits->overhead;
    limits->excused = max_i64(taken - (int64_t)limits->memory, 0);
    set_store_limits(limits);
    set_reserve_limits(limits);
}

static int64_t least_share(const struct managed_store *managed) {
    return max_i64(SHARE_LEAST, store_least_memory(managed->store));
}

/* A store that cannot evict, or that may be told to shrink to nothing, cannot lend. */
static bool lends(const struct managed_store *managed) {
    return !is_pinned(managed) && !managed->soft;
}

static void assign_shares(struct memory_limits *limits, uint64_t memory) {
    struct division division = divide(limits->config, memory);
    limits->memory = memory;
    limits->part = division.part;
    heap_plan_for(memory, limits->config->threads);
    allocator_plan_for(limits->config->threads);
    EACH_STORE (managed, limits) {
        bool own = has_own_memory(limits->config, managed->config);
        managed->share = own ? (int64_t)managed->config->memory : division.part;
        store_plan_for(managed->store, (uint64_t)managed->share);
        if (managed == limits->flexible && lends(managed))
            managed->share = division.unassigned;
        managed->given_up =
            min_i64(managed->given_up, max_i64(managed->share - least_share(managed), 0));
    }
    limits->overhead = min_i64(limits->overhead, (int64_t)memory / 2);
    follow_goals(limits);
}

/* The shared store, unless no cache uses it and another store has no `memory` either. */
static struct managed_store *choose_flexible(const struct memory_limits *limits) {
    if (!divide(limits->config, 0).shared_store_used)
        EACH_STORE (managed, limits)
            if (managed->owner && !managed->config->memory)
                return managed;
    return limits->stores;
}

static void configure_store(const struct memory_limits *limits, struct managed_store *managed,
                            uint64_t memory, int64_t now) {
    struct store_settings settings =
        memory_limits_settings(limits->config, memory, managed->config);
    store_configure(managed->store, &settings);
    managed->allowed_items = settings.max_items;
    if (settings.max_items && !is_pinned(managed)) {
        struct store_usage usage = STORE_USAGE_NONE;
        store_usage(managed->store, now, &usage);
        managed->allowed_items = max_u64(settings.max_items, usage.items);
        store_set_max_items(managed->store, managed->allowed_items);
    }
    /* A shared store that is not the flexible one is unused, and has no part set aside. */
    managed->borrows = managed != limits->flexible &&
                       !has_own_memory(limits->config, managed->config) &&
                       (lends(limits->flexible) || !managed->owner);
}

void memory_limits_configure(struct memory_limits *limits, const struct config *config,
                             uint64_t memory, struct managed_store *stores, size_t store_count,
                             int64_t now) {
    bool starting = !limits->config;
    limits->config = config;
    limits->stores = stores;
    limits->store_count = store_count;
    limits->flexible = choose_flexible(limits);
    limits->any_borrower = false;
    limits->fraction = WHOLE;
    EACH_STORE (managed, limits) {
        configure_store(limits, managed, memory, now);
        limits->any_borrower |= managed->borrows;
    }
    assign_shares(limits, memory);
    if (!starting)
        return;
    size_t fixed = allocator_resident() + config->threads * WORKER_BUFFERS;
    limits->least_overhead =
        min_i64(max_i64((int64_t)fixed - START_FREE, 0), limits->flexible->share / 8);
    limits->overhead = limits->least_overhead;
    follow_goals(limits);
}

void memory_limits_set_memory(struct memory_limits *limits, uint64_t memory) {
    pthread_mutex_lock(&limits->lock);
    assign_shares(limits, memory);
    pthread_mutex_unlock(&limits->lock);
}

/* For when resident memory is above the ceiling and nothing is left to purge, as happens when the
 * gaps between values are too small to hand back. The overhead is then the excess, plus all the
 * room that the stores count as unused, since that room does not really exist. */
static void raise_overhead(struct memory_limits *limits, int64_t excess) {
    int64_t overhead = excess + (int64_t)limits->memory - held_by_reserve();
    EACH_STORE (managed, limits)
        overhead -= held_by(managed);
    limits->overhead = max_i64(limits->overhead, min_i64(overhead, (int64_t)limits->memory / 2));
    limits->calm_reviews = 0;
}

static void make_up_for(struct memory_limits *limits, int64_t excess, int64_t now) {
    pthread_mutex_lock(&limits->lock);
    raise_overhead(limits, excess);
    follow_goals(limits);
    pthread_mutex_unlock(&limits->lock);
    for (unsigned steps = 0; steps < STEPS_AT_ONCE && memory_limits_step(limits, now); steps++) {
    }
}

static bool has_outgrown_its_room(const struct memory_limits *limits) {
    return held_by_reserve() + held_by_borrowers(limits) > LOAD_RELAXED(&limits->made_room_for);
}

/* The worker that lowered a limit may not get to run, so the others help it to evict. */
bool memory_limits_unsettled(const struct memory_limits *limits) {
    return has_outgrown_its_room(limits) || store_is_over_limit(limits->flexible->store);
}

void memory_limits_update(struct memory_limits *limits) {
    pthread_mutex_lock(&limits->lock);
    set_store_limits(limits);
    pthread_mutex_unlock(&limits->lock);
}

bool memory_limits_put_again(struct memory_limits *limits, struct transaction *transaction,
                             struct entry *entry, enum put_kind kind) {
    if (!LOAD_RELAXED(&limits->made_room_for))
        return false;
    const struct blob *blob = value_stored_blob(&entry->value);
    int64_t arriving = blob && !blob->stores ? (int64_t)blob->footprint : 0;
    pthread_mutex_lock(&limits->lock);
    set_store_limits_for(limits, max_i64(held_by_reserve() - arriving, 0));
    bool stored = store_put(transaction, entry, kind);
    pthread_mutex_unlock(&limits->lock);
    return stored;
}

static void settle_all(const struct memory_limits *limits, int64_t now) {
    EACH_STORE (managed, limits)
        store_settle(managed->store, now, REMOVED_SIZE);
}

void memory_limits_settle(struct memory_limits *limits, int64_t now) {
    if (UNLIKELY(has_outgrown_its_room(limits)))
        memory_limits_update(limits);
    if (LIKELY(LOAD_RELAXED(&limits->fraction) == WHOLE))
        store_settle(limits->flexible->store, now, REMOVED_SIZE);
    else
        settle_all(limits, now);
    int64_t excess = allocator_take_excess();
    if (UNLIKELY(excess))
        make_up_for(limits, excess, now);
}

/* Returns whether it had anything to give up. */
static bool lower_allowance(struct managed_store *managed) {
    uint64_t max_items = managed->config->max_items;
    if (managed->allowed_items > max_items) {
        managed->allowed_items -= min_u64(managed->allowed_items - max_items, ITEMS_STEP);
        store_set_max_items(managed->store, managed->allowed_items);
        return true;
    }
    if (managed->allowed <= lowest_allowance(managed))
        return false;
    int64_t in_use = min_i64(managed->allowed, held_by(managed));
    managed->allowed = max_i64(lowest_allowance(managed), in_use - SHRINK_STEP);
    return true;
}

/* Takes away the flexible store's unused room, and one SHRINK_STEP of what the stores hold. */
static bool lower_excused(struct memory_limits *limits) {
    if (!limits->excused)
        return false;
    int64_t step = SHRINK_STEP + store_spare(limits->flexible->store);
    limits->excused = max_i64(limits->excused - step, 0);
    return true;
}

bool memory_limits_step(struct memory_limits *limits, int64_t now) {
    struct managed_store *lowered = NULL;
    pthread_mutex_lock(&limits->lock);
    EACH_STORE (managed, limits)
        if (!lowered && lower_allowance(managed))
            lowered = managed;
    enum entry_change cause = lowered && lowered->given_up ? REMOVED_COLLECTED : REMOVED_SIZE;
    bool stepped = lower_excused(limits) || lowered;
    if (stepped)
        set_store_limits(limits);
    pthread_mutex_unlock(&limits->lock);
    if (lowered)
        store_settle(lowered->store, now, cause);
    settle_all(limits, now);
    return stepped;
}

/* Values of mixed sizes leave free gaps between them. Purging those costs a page fault for each
 * page used again, so while purges recur the stores shrink to leave the gaps room; they take the
 * room back slowly once the purges have stopped. */
static void review_overhead(struct memory_limits *limits, int64_t excess) {
    int64_t part = limits->part;
    uint64_t purges = allocator_forced_purges();
    bool recur = purges - limits->purges_seen > PURGES_TOLERATED;
    if (recur && limits->overhead < part / GAPS_SHARE)
        limits->overhead += part / GAPS_STEP_SHARE;
    limits->calm_reviews = recur || excess > 0 ? 0 : limits->calm_reviews + 1;
    limits->purges_seen = purges;
    if (excess > 0)
        raise_overhead(limits, excess);
    else if (excess < -SHRINK_STEP && limits->calm_reviews > CALM_REVIEWS)
        limits->overhead = max_i64(limits->overhead - max_i64(ROOM_STEP, part / 1024),
                                   min_i64(limits->least_overhead, part / 8));
}

void memory_limits_review(struct memory_limits *limits) {
    int64_t excess = allocator_trim();
    pthread_mutex_lock(&limits->lock);
    int64_t before = limits->overhead;
    review_overhead(limits, excess);
    if (limits->overhead > before) {
        follow_goals(limits);
    } else {
        set_store_limits(limits);
        set_reserve_limits(limits);
    }
    pthread_mutex_unlock(&limits->lock);
}

bool memory_limits_any_soft(const struct memory_limits *limits) {
    EACH_STORE (managed, limits)
        if (managed->soft)
            return true;
    return false;
}

void memory_limits_review_host(struct memory_limits *limits, const struct host_memory *host) {
    int64_t total = (int64_t)host->total;
    int64_t available = (int64_t)host->available;
    int64_t shortage = available < total / 10 ? total / 8 - available : 0;
    int64_t surplus = max_i64(available - total / 5, 0);
    pthread_mutex_lock(&limits->lock);
    EACH_STORE (managed, limits) {
        if (!managed->soft)
            continue;
        if (shortage > 0) {
            int64_t held = held_by(managed);
            int64_t kept = min_i64(max_i64(held - shortage, least_share(managed)), managed->share);
            managed->given_up = max_i64(managed->given_up, managed->share - kept);
            shortage -= max_i64(held - kept, 0);
        } else {
            int64_t regained = min_i64(managed->given_up, surplus);
            managed->given_up -= regained;
            surplus -= regained;
        }
    }
    follow_goals(limits);
    pthread_mutex_unlock(&limits->lock);
}
