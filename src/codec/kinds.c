#include "codec/kinds.h"

#include <math.h>

#include "base/hash.h"
#include "codec/charged.h"

enum {
    RUN = 3,
    RUNS_MOST = 64,    /* that are looked at in a value */
    REACH = 1024,      /* they lie among so many first bytes */
    PICKS = 32,        /* values among which a kind's first is chosen */
    PASSES = 5,        /* over the sample */
    SHARE_LEAST = 32,  /* a kind with less than one part in so many of the bytes is dropped */
    RANDOM_LOOKS = 64, /* bytes */
    /* Among 64 random bytes, 57 are distinct on average. Base64 has 41, and text about 25. */
    RANDOM_DISTINCT = 50,
};

/* What one pass over the sample has seen of a kind. */
struct tally {
    uint32_t runs[KINDS_SLOTS];
    uint64_t run_count, bytes;
};

static uint16_t slot_of(const char *run) {
    const unsigned char *bytes = (const unsigned char *)run;
    uint32_t number = (uint32_t)(bytes[0] | bytes[1] << 8 | bytes[2] << 16);
    return (uint16_t)hash_reduce(number * 0x9e3779b1U, KINDS_SLOTS);
}

/* Fills `slots` with the hashes of some of the value's runs, and returns how many. */
static unsigned runs_of(struct text value, uint16_t slots[RUNS_MOST]) {
    size_t reach = min_u64(value.length, REACH);
    size_t step = reach / RUNS_MOST + 1;
    unsigned count = 0;
    for (size_t at = 0; at + RUN <= reach; at += step)
        slots[count++] = slot_of(value.data + at);
    return count;
}

/* The kind that a value fits best, and how badly. */
struct fit {
    unsigned kind, surprise;
};

static struct fit best_fit(const struct kinds *kinds, const uint16_t *slots, unsigned count) {
    unsigned surprise[KINDS_MOST] = {0};
    for (unsigned i = 0; i < count; i++)
        for (unsigned kind = 0; kind < KINDS_MOST; kind++)
            surprise[kind] += kinds->surprise[slots[i]][kind];
    unsigned best = 0;
    for (unsigned kind = 1; kind < kinds->count; kind++)
        if (surprise[kind] < surprise[best])
            best = kind;
    return (struct fit){best, surprise[best]};
}

unsigned kinds_classify(const struct kinds *kinds, struct text value) {
    if (kinds->count == 1)
        return 0;
    uint16_t slots[RUNS_MOST];
    unsigned count = runs_of(value, slots);
    return best_fit(kinds, slots, count).kind;
}

static void tally_sample(struct tally *tallies, const struct kinds *kinds,
                         const struct sample *sample) {
    memset(tallies, 0, KINDS_MOST * sizeof *tallies);
    for (unsigned i = 0; i < sample->count; i++) {
        struct text value = sample_value(sample, i);
        uint16_t slots[RUNS_MOST];
        unsigned count = runs_of(value, slots);
        struct tally *tally = &tallies[best_fit(kinds, slots, count).kind];
        for (unsigned run = 0; run < count; run++)
            tally->runs[slots[run]]++;
        tally->run_count += count;
        tally->bytes += value.length;
    }
}

static void add_kind(struct kinds *kinds, const struct tally *tally) {
    /* Every slot is taken to have been seen a little, so that none is infinitely surprising. */
    const double seen_anyway = 0.25;
    double total = (double)tally->run_count + seen_anyway * KINDS_SLOTS;
    for (unsigned slot = 0; slot < KINDS_SLOTS; slot++) {
        double bits = log2(total / (tally->runs[slot] + seen_anyway));
        kinds->surprise[slot][kinds->count] = (uint8_t)fmin(bits * 8, UINT8_MAX);
    }
    kinds->count++;
}

/* Of a few values picked at random, the one least like the kinds so far. Looking at all of them
 * would find a freak instead of a kind. */
static struct text pick_stranger(const struct kinds *kinds, const struct sample *sample) {
    uint64_t random = kinds->count;
    struct text stranger = sample_value(sample, 0);
    double most = 0;
    for (unsigned pick = 0; pick < PICKS; pick++) {
        struct text value = sample_value(sample, (unsigned)(random_next(&random) % sample->count));
        uint16_t slots[RUNS_MOST];
        unsigned count = runs_of(value, slots);
        double surprise = count ? (double)best_fit(kinds, slots, count).surprise / count : 0;
        if (surprise > most) {
            most = surprise;
            stranger = value;
        }
    }
    return stranger;
}

static void add_kind_of_one(struct kinds *kinds, struct tally *tally, struct text value) {
    /* All of them start with the same total, so that a short value is at no disadvantage. */
    *tally = (struct tally){.run_count = REACH};
    for (size_t at = 0; at + RUN <= min_u64(value.length, REACH); at++)
        tally->runs[slot_of(value.data + at)]++;
    add_kind(kinds, tally);
}

void kinds_find(struct kinds *kinds, const struct sample *sample) {
    memset(kinds, 0, sizeof *kinds);
    struct tally *tallies = sample->count ? charged_allocate(KINDS_MOST * sizeof *tallies) : NULL;
    while (tallies && kinds->count < KINDS_MOST)
        add_kind_of_one(kinds, tallies, pick_stranger(kinds, sample));
    for (unsigned pass = 0; tallies && pass < PASSES; pass++) {
        tally_sample(tallies, kinds, sample);
        kinds->count = 0;
        for (unsigned kind = 0; kind < KINDS_MOST; kind++)
            if (tallies[kind].bytes > sample->used / SHARE_LEAST)
                add_kind(kinds, &tallies[kind]);
    }
    if (!kinds->count)
        kinds->count = 1;
    charged_free(tallies);
}

bool kinds_looks_random(struct text value) {
    size_t step = value.length / RANDOM_LOOKS;
    if (!step)
        return false;
    bool seen[UINT8_MAX + 1] = {false};
    unsigned distinct = 0;
    for (size_t look = 0; look < RANDOM_LOOKS; look++) {
        unsigned char byte = (unsigned char)value.data[look * step];
        distinct += !seen[byte];
        seen[byte] = true;
    }
    return distinct >= RANDOM_DISTINCT;
}
