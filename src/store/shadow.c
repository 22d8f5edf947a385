#include "store/shadow.h"

#include <math.h>

#include "store/segment.h"

/* Shares of the store. */
#define WINDOW_LEAST 0.03F
#define FLOOR_LEAST (-0.125F) /* so that a few chance losses to LRU leave the window alone */
/* The shadow stands for an LRU cache of 102% of the store's limit, though entries fill only 97%. A
 * sample is a few percent off, and a shadow that came out too small would hide a loss to LRU. */
#define SHADOW_SHARE 1.02F

/* Steps, in units. The first three are for each unit that the key stands for. */
#define NEAR_MISS_STEP 2.0F
#define FLOOR_STEP 4.0F
#define OVERSTAY_STEP 2.0F
#define FLOOR_STEP_LEAST 32.0F /* catches up with LRU before the store has turned over once */
#define LOOPING_ABOVE 0.97F

enum {
    UNIT_WEIGHT = 16, /* weights are whole numbers, so that they can be added atomically */
    FULL_WEIGHT = SHADOW_UNITS * UNIT_WEIGHT,
    PERIOD_WEIGHT = FULL_WEIGHT / 64,
    MEAN_OVER = 64, /* disagreements */
    POPULAR_USES = 6,
    POPULAR_MISS_WEIGHT = 4, /* steps of the floor */
};

/* What a slot holds. An empty one is all zeros. */
struct sample {
    float units; /* negated once the key has been deleted or has expired */
    uint32_t period : 16;
    uint32_t print : 15;
    uint32_t left : 1; /* it has been evicted, or has overstayed the window */
};
enum { PERIOD_MASK = (1 << 16) - 1, PRINT_MASK = (1 << 15) - 1 };
_Static_assert(sizeof(struct sample) == sizeof(uint64_t), "a sample is read and written whole");

static struct sample read_slot(const _Atomic uint64_t *slot) {
    uint64_t bits = LOAD_RELAXED(slot);
    struct sample sample;
    memcpy(&sample, &bits, sizeof sample);
    return sample;
}

static struct sample exchange_slot(_Atomic uint64_t *slot, struct sample sample) {
    uint64_t bits;
    memcpy(&bits, &sample, sizeof bits);
    bits = atomic_exchange_explicit(slot, bits, memory_order_relaxed);
    memcpy(&sample, &bits, sizeof sample);
    return sample;
}

static _Atomic uint64_t *bucket_of(struct shadow *shadow, uint64_t hash) {
    return shadow->slots[(hash >> 52) % SHADOW_BUCKETS];
}

static uint32_t print_of(uint64_t hash) {
    return (uint32_t)(hash >> 32) & PRINT_MASK;
}

static bool is_of(struct sample sample, uint64_t hash) {
    return sample.print == print_of(hash) && shadow_chooses(hash, fabsf(sample.units));
}

/* Rules out most keys without knowing their size, unless there are large values. */
static bool may_be_sampled(const struct shadow *shadow, uint64_t hash) {
    return shadow_chooses(hash, LOAD_RELAXED(&shadow->most_units));
}

/* NULL if the key has no slot. */
static _Atomic uint64_t *find(struct shadow *shadow, uint64_t hash, struct sample *sample) {
    _Atomic uint64_t *bucket = bucket_of(shadow, hash);
    for (unsigned way = 0; way < SHADOW_WAYS; way++) {
        *sample = read_slot(&bucket[way]);
        if (is_of(*sample, hash))
            return &bucket[way];
    }
    return NULL;
}

/* In periods. */
static uint32_t age_of(const struct shadow *shadow, struct sample sample) {
    return (LOAD_RELAXED(&shadow->period) - sample.period) & PERIOD_MASK;
}

static bool lru_holds(const struct shadow *shadow, struct sample sample) {
    return sample.units > 0 && age_of(shadow, sample) <= LOAD_RELAXED(&shadow->period) -
                                                             LOAD_RELAXED(&shadow->oldest_held);
}

/* The mark of a deleted key gives way only after the slots that hold nothing of use. */
static _Atomic uint64_t *stalest_slot(struct shadow *shadow, uint64_t hash) {
    _Atomic uint64_t *bucket = bucket_of(shadow, hash);
    _Atomic uint64_t *stalest = bucket;
    _Atomic uint64_t *deleted = NULL;
    for (unsigned way = 0; way < SHADOW_WAYS; way++) {
        struct sample sample = read_slot(&bucket[way]);
        if (sample.units < 0)
            deleted = &bucket[way];
        else if (!lru_holds(shadow, sample))
            return &bucket[way];
        if (age_of(shadow, sample) > age_of(shadow, read_slot(stalest)))
            stalest = &bucket[way];
    }
    return deleted ? deleted : stalest;
}

static float at_least_one(float number) {
    return number > 1 ? number : 1;
}

static int32_t weight_of(struct sample sample) {
    float units = sample.units < SHADOW_UNITS ? sample.units : SHADOW_UNITS;
    return (int32_t)(at_least_one(units) * UNIT_WEIGHT);
}

/* The last counter also covers all the periods before its own. */
static _Atomic int32_t *counter_for(struct shadow *shadow, uint32_t age) {
    uint32_t period = LOAD_RELAXED(&shadow->period) - (uint32_t)min_u64(age, SHADOW_PERIODS - 1);
    return &shadow->weights[period % SHADOW_PERIODS];
}

/* Also drops the oldest periods, if newer ones fill the limit. */
static void start_period(struct shadow *shadow, uint32_t ended) {
    uint32_t period = ended + 1;
    if (!atomic_compare_exchange_strong(&shadow->period, &ended, period))
        return;
    int32_t earliest = atomic_exchange(counter_for(shadow, 0), 0);
    *counter_for(shadow, SHADOW_PERIODS - 1) += earliest;
    uint32_t oldest_age = period - LOAD_RELAXED(&shadow->oldest_held);
    int32_t newer = PERIOD_WEIGHT / 2; /* the mean weight of the period that starts */
    for (uint32_t age = 1; age < SHADOW_PERIODS; age++) {
        int32_t weight = LOAD_RELAXED(counter_for(shadow, age));
        if (age > oldest_age || newer + weight / 2 > FULL_WEIGHT) {
            STORE_RELAXED(counter_for(shadow, age), 0);
            oldest_age = (uint32_t)min_u64(oldest_age, age - 1);
        }
        newer += weight;
    }
    STORE_RELAXED(&shadow->oldest_held, period - (uint32_t)min_u64(oldest_age, PERIOD_MASK / 2));
}

static void replace(struct shadow *shadow, _Atomic uint64_t *slot, struct sample sample) {
    struct sample old = exchange_slot(slot, sample);
    if (lru_holds(shadow, old))
        *counter_for(shadow, age_of(shadow, old)) -= weight_of(old);
}

/* Makes a key the most recently used. Returns what LRU held of it, which may be nothing. */
static struct sample use(struct shadow *shadow, uint64_t hash, float units, bool left) {
    struct sample old;
    _Atomic uint64_t *slot = find(shadow, hash, &old);
    /* A hot key writes nothing for the rest of the period. */
    if (slot && old.units > 0 && !age_of(shadow, old) && old.left == left)
        return old;
    if (!slot || !lru_holds(shadow, old))
        old = (struct sample){0};
    if (units > LOAD_RELAXED(&shadow->most_units))
        STORE_RELAXED(&shadow->most_units, units);
    uint32_t period = LOAD_RELAXED(&shadow->period);
    struct sample sample = {units, period & PERIOD_MASK, print_of(hash) & PRINT_MASK, left};
    replace(shadow, slot ? slot : stalest_slot(shadow, hash), sample);
    int32_t weight = weight_of(sample);
    if (atomic_fetch_add(counter_for(shadow, 0), weight) + weight >= PERIOD_WEIGHT)
        start_period(shadow, period);
    return old;
}

/* A moving average over MEAN_OVER samples, in which this value counts as `weight` samples. */
static float add_to_mean(_Atomic float *mean, float value, float weight) {
    float before = LOAD_RELAXED(mean);
    float after = before > 0 ? before + (value - before) * weight / MEAN_OVER : value;
    STORE_RELAXED(mean, after);
    return after;
}

static float clamp(float number, float least, float most) {
    if (number < least)
        return least;
    return number < most ? number : most;
}

static void move_window(struct shadow *shadow, float units) {
    float least = clamp(LOAD_RELAXED(&shadow->window_floor), WINDOW_LEAST, 1);
    float share = LOAD_RELAXED(&shadow->window_share) + units / SHADOW_UNITS;
    STORE_RELAXED(&shadow->window_share, clamp(share, least, 1));
}

/* A window that rests on the floor goes down with it. */
static void move_floor(struct shadow *shadow, float units) {
    float floor = LOAD_RELAXED(&shadow->window_floor);
    bool rests = LOAD_RELAXED(&shadow->window_share) <= floor;
    STORE_RELAXED(&shadow->window_floor, clamp(floor + units / SHADOW_UNITS, FLOOR_LEAST, 1));
    move_window(shadow, rests ? units : 0);
}

/* Scales a step by the reads that this key stands for, relative to the recent mean: a small key is
 * rarely sampled, and so stands for many. The step also grows with the mean size, or a few large
 * values would take ages to win room from many small ones. */
static float step_for(struct shadow *shadow, float units, float step, float least) {
    float reads = at_least_one(1 / units);
    float weight = clamp(units, 1, MEAN_OVER / 2.0F);
    float pace = step * add_to_mean(&shadow->mean_units, at_least_one(units), weight);
    return reads / add_to_mean(&shadow->mean_reads, reads, weight) *
           clamp(pace, least, SHADOW_UNITS);
}

void shadow_follow_limits(struct store *store) {
    struct shadow *shadow = &store->shadow;
    float units = store->policy == POLICY_TINYLFU ? SHADOW_UNITS : 0;
    float bytes = SHADOW_SHARE * (float)max_i64(LOAD_RELAXED(&store->bytes.limit), 1);
    STORE_RELAXED(&shadow->units_per_byte, units / bytes);
    STORE_RELAXED(&shadow->units_per_entry, units / (float)LOAD_RELAXED(&store->entries.limit));
    move_window(shadow, 0);
    if (store->policy != POLICY_TINYLFU)
        STORE_RELAXED(&shadow->looping, false);
}

static void look_for_loop(struct shadow *shadow, bool lru_hits) {
    float share = LOAD_RELAXED(&shadow->beyond_lru);
    /* Most stores stay here, and write nothing. */
    if (lru_hits && share < 1.0F / MEAN_OVER)
        return;
    share += ((lru_hits ? 0.0F : 1.0F) - share) / MEAN_OVER;
    STORE_RELAXED(&shadow->beyond_lru, share);
    if (LOAD_RELAXED(&shadow->looping) != (share > LOOPING_ABOVE))
        STORE_RELAXED(&shadow->looping, share > LOOPING_ABOVE);
}

void shadow_note_hit(struct shadow *shadow, uint64_t hash, uint32_t size) {
    float units = shadow_units(shadow, size);
    struct sample before = use(shadow, hash, units, false);
    look_for_loop(shadow, before.units > 0);
    if (before.units <= 0)
        move_floor(shadow, -step_for(shadow, units, FLOOR_STEP, FLOOR_STEP_LEAST));
    else if (before.left)
        move_window(shadow, step_for(shadow, units, OVERSTAY_STEP, 0));
}

static bool was_forgotten(struct shadow *shadow, uint64_t hash) {
    struct sample sample;
    return find(shadow, hash, &sample) && sample.units < 0;
}

void shadow_note_write(struct shadow *shadow, uint64_t hash, uint32_t size, unsigned uses) {
    float units = shadow_units(shadow, size);
    bool popular = uses >= POPULAR_USES && !was_forgotten(shadow, hash);
    bool lru_missed = use(shadow, hash, units, false).units <= 0;
    if (lru_missed && popular && LOAD_RELAXED(&shadow->window_floor) > 0)
        move_floor(shadow,
                   -POPULAR_MISS_WEIGHT * step_for(shadow, units, FLOOR_STEP, FLOOR_STEP_LEAST));
}

static void mark_as_left(struct shadow *shadow, uint64_t hash) {
    struct sample sample;
    _Atomic uint64_t *slot = find(shadow, hash, &sample);
    if (!slot)
        return;
    sample.left = true;
    exchange_slot(slot, sample);
}

void shadow_note_overstay(struct shadow *shadow, uint64_t hash) {
    if (may_be_sampled(shadow, hash))
        mark_as_left(shadow, hash);
}

static _Atomic uint64_t *departure_slot(struct shadow *shadow, uint64_t hash,
                                        enum departure departure) {
    return &shadow->departures[(hash >> 52) % SHADOW_DEPARTURES][departure];
}

void shadow_note_eviction(struct shadow *shadow, uint64_t hash, uint32_t size,
                          enum departure departure) {
    struct sample sample = {.units = shadow_units(shadow, size),
                            .print = print_of(hash) & PRINT_MASK};
    exchange_slot(departure_slot(shadow, hash, departure), sample);
    mark_as_left(shadow, hash);
}

static void learn_from_near_miss(struct shadow *shadow, uint64_t hash, enum departure departure) {
    _Atomic uint64_t *slot = departure_slot(shadow, hash, departure);
    struct sample sample = read_slot(slot);
    if (LIKELY(!is_of(sample, hash)))
        return;
    exchange_slot(slot, (struct sample){0});
    float step = step_for(shadow, sample.units, NEAR_MISS_STEP, 0);
    move_window(shadow, departure == LEFT_WINDOW ? step : -step);
}

void shadow_note_miss(struct shadow *shadow, uint64_t hash) {
    if (LIKELY(!may_be_sampled(shadow, hash)))
        return;
    learn_from_near_miss(shadow, hash, LEFT_WINDOW);
    learn_from_near_miss(shadow, hash, LEFT_MAIN);
    /* A key that has not left missed because it has expired, as it would have under LRU. */
    struct sample sample;
    if (!find(shadow, hash, &sample) || !sample.left || !lru_holds(shadow, sample))
        return;
    use(shadow, hash, sample.units, true);
    look_for_loop(shadow, true);
    move_floor(shadow, step_for(shadow, sample.units, FLOOR_STEP, FLOOR_STEP_LEAST));
}

void shadow_forget(struct shadow *shadow, uint64_t hash) {
    struct sample sample;
    _Atomic uint64_t *slot = find(shadow, hash, &sample);
    if (!slot || sample.units < 0)
        return;
    sample.units = -sample.units;
    replace(shadow, slot, sample);
}
