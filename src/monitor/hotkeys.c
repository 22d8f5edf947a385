#include "monitor/hotkeys.h"

#include <pthread.h>
#include <stdlib.h>

#include "base/hash.h"

enum {
    SLOTS = 128,
    LISTED = 20,
    PERIOD = 10000 /* milliseconds */,
    SAMPLES_A_SECOND = 1000,
    DOUBLINGS_MAX = 16
};

struct slot {
    uint64_t hash;
    uint64_t rank;     /* its reads, and those of the keys that had the slot before */
    uint64_t reads[2]; /* in this period and the one before */
    uint8_t length;
    char key[KEY_MAX];
};

struct hotkeys {
    pthread_mutex_t lock;
    int64_t created, period;
    struct slot slots[SLOTS];
};

struct hotkeys *hotkeys_create(int64_t now) {
    struct hotkeys *hotkeys = calloc(1, sizeof *hotkeys);
    if (!hotkeys)
        return NULL;
    pthread_mutex_init(&hotkeys->lock, NULL);
    hotkeys->created = now;
    return hotkeys;
}

void hotkeys_destroy(struct hotkeys *hotkeys) {
    free(hotkeys);
}

static void lock_at(struct hotkeys *hotkeys, int64_t now) {
    pthread_mutex_lock(&hotkeys->lock);
    int64_t period = (now - hotkeys->created) / PERIOD;
    if (period <= hotkeys->period)
        return;
    for (struct slot *slot = hotkeys->slots; slot < hotkeys->slots + SLOTS; slot++) {
        slot->reads[1] = period == hotkeys->period + 1 ? slot->reads[0] : 0;
        slot->reads[0] = 0;
        slot->rank = slot->reads[1] / 2;
    }
    hotkeys->period = period;
}

static void plan_next(struct hotkeys_sampler *sampler, int64_t now) {
    int64_t elapsed = now - sampler->since;
    if (++sampler->samples == SAMPLES_A_SECOND || elapsed > 1000) {
        if (elapsed < 1000)
            sampler->doublings += sampler->doublings < DOUBLINGS_MAX;
        for (uint64_t rate = sampler->samples * 1000ULL / (uint64_t)max_i64(elapsed, 1) + 1;
             sampler->doublings && rate < SAMPLES_A_SECOND / 4; rate *= 2)
            sampler->doublings--;
        sampler->samples = 0;
        sampler->since = now;
    }
    /* A fixed gap could keep step with a client's loop. */
    sampler->countdown =
        (int32_t)(random_next(&sampler->random) % ((2U << sampler->doublings) - 1));
}

static struct slot *slot_for(struct hotkeys *hotkeys, struct text key, uint64_t hash) {
    struct slot *lowest = hotkeys->slots;
    for (struct slot *slot = hotkeys->slots; slot < hotkeys->slots + SLOTS; slot++) {
        if (slot->hash == hash)
            return slot;
        if (slot->rank < lowest->rank)
            lowest = slot;
    }
    *lowest = (struct slot){.hash = hash, .rank = lowest->rank, .length = (uint8_t)key.length};
    text_put(lowest->key, key);
    return lowest;
}

void hotkeys_sample(struct hotkeys *hotkeys, struct hotkeys_sampler *sampler, struct text key,
                    uint64_t hash, int64_t now) {
    /* A sample stands for all the reads since the one before. After a quiet period those reads are
     * old, so it stands only for itself. */
    uint64_t weight = now - sampler->since > PERIOD ? 1 : 1U << sampler->doublings;
    lock_at(hotkeys, now);
    struct slot *slot = slot_for(hotkeys, key, hash);
    slot->rank += weight;
    slot->reads[0] += weight;
    pthread_mutex_unlock(&hotkeys->lock);
    plan_next(sampler, now);
}

static uint64_t reads_of(const struct slot *slot) {
    return slot->reads[0] + slot->reads[1];
}

static int hottest_first(const void *a, const void *b) {
    return (reads_of(a) < reads_of(b)) - (reads_of(a) > reads_of(b));
}

void hotkeys_each(struct hotkeys *hotkeys, int64_t now,
                  void (*visit)(void *context, struct text key, double per_second), void *context) {
    struct slot slots[SLOTS];
    lock_at(hotkeys, now);
    memcpy(slots, hotkeys->slots, sizeof slots);
    int64_t covered = now - hotkeys->created - max_i64(hotkeys->period - 1, 0) * PERIOD;
    pthread_mutex_unlock(&hotkeys->lock);
    qsort(slots, SLOTS, sizeof *slots, hottest_first);
    for (const struct slot *slot = slots; slot < slots + LISTED && reads_of(slot); slot++)
        visit(context, (struct text){slot->key, slot->length},
              (double)reads_of(slot) * 1000 / (double)max_i64(covered, 1000));
}
