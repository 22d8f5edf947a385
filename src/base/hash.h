/* Key hashing and cheap random numbers. */
#pragma once
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/common.h"

/* Drawn afresh on each start, so that no client can aim its keys at one bucket. A whole secret is
 * used because XXH3 has collisions that hold for every seed. */
struct hash_secret {
    _Alignas(CACHE_LINE) unsigned char bytes[XXH3_SECRET_DEFAULT_SIZE];
};

bool hash_secret_random(struct hash_secret *secret);
/* A repeatable secret, for tests and trace replay. */
void hash_secret_from_seed(struct hash_secret *secret, uint64_t seed);

static inline uint64_t hash_key(const struct hash_secret *secret, const char *key, size_t length) {
    return XXH3_64bits_withSecret(key, length, secret->bytes, sizeof secret->bytes);
}

/* Spreads 32 hash bits over [0, range) without dividing. */
static inline uint32_t hash_reduce(uint32_t bits, uint32_t range) {
    return (uint32_t)(((uint64_t)bits * range) >> 32);
}

/* Derives bits that are independent of those already used. */
static inline uint64_t hash_remix(uint64_t hash) {
    hash = (hash ^ (hash >> 32)) * 0xd6e8feb86659fd93U;
    return hash ^ (hash >> 32);
}

/* For jitter and sampling, not for secrets. Any state is a good seed. */
static inline uint64_t random_next(uint64_t *state) {
    *state += 0x9e3779b97f4a7c15U;
    return hash_remix(hash_remix(*state));
}
