#include "base/hash.h"

#include <sys/random.h>

bool hash_secret_random(struct hash_secret *secret) {
    return getrandom(secret->bytes, sizeof secret->bytes, 0) == (ssize_t)sizeof secret->bytes;
}

void hash_secret_from_seed(struct hash_secret *secret, uint64_t seed) {
    for (size_t i = 0; i < sizeof secret->bytes; i++)
        secret->bytes[i] = (unsigned char)random_next(&seed);
}
