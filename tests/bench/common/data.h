/* Keys and values. A value is its key, then a stretch of a fixed random pattern that the key
 * chooses. So anyone can make or check a value without storing it, no two keys share one, and a
 * key's longer values begin with its shorter ones. */
#pragma once
#include "base/common.h"

#include <endian.h>
#include <string.h>

enum {
    DATA_KEY_SIZE = 20,
    DATA_GROUPS_MAX = 4096,
    DATA_VALUE_MAX = 1 << 20,
    DATA_OFFSET_BITS = 12,
};

extern char data_pattern[DATA_VALUE_MAX + (1 << DATA_OFFSET_BITS)];
void data_init(void);

static inline uint64_t data_mix(uint64_t bits) {
    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

/* The next of a repeatable series of random numbers. */
static inline uint64_t data_random(uint64_t *state) {
    return data_mix(*state += 0x9e3779b97f4a7c15);
}

/* Eight hexadecimal digits, the first in the highest byte. */
static inline uint64_t data_hex(uint32_t number) {
    uint64_t digits = number;
    digits = (digits | digits << 16) & 0x0000ffff0000ffff;
    digits = (digits | digits << 8) & 0x00ff00ff00ff00ff;
    digits = (digits | digits << 4) & 0x0f0f0f0f0f0f0f0f;
    uint64_t letters = (digits + 0x0606060606060606) >> 4 & 0x0101010101010101;
    return digits + 0x3030303030303030 + letters * ('a' - '9' - 1);
}

/* Writes "GGG-benchkeyNNNNNNNN": a group, by which named caches are told apart, and a number. */
static inline void data_key(char *key, uint32_t group, uint32_t number) {
    static const char middle[9] = {'-', 'b', 'e', 'n', 'c', 'h', 'k', 'e', 'y'};
    uint64_t head = htobe64(data_hex(group << 20));
    uint64_t tail = htobe64(data_hex(number));
    memcpy(key, &head, 3);
    memcpy(key + 3, middle, sizeof middle);
    memcpy(key + DATA_KEY_SIZE - sizeof tail, &tail, sizeof tail);
}

/* What follows the key in its value. */
static inline const char *data_filler(const char *key) {
    uint64_t tail;
    memcpy(&tail, key + DATA_KEY_SIZE - sizeof tail, sizeof tail);
    return data_pattern + (be64toh(tail) * 0x9e3779b97f4a7c15 >> (64 - DATA_OFFSET_BITS));
}

/* These write at `out`, and return the end of what they wrote. */
#define DATA_PUT(out, literal) ((char *)mempcpy(out, literal, sizeof(literal) - 1))

static inline char *data_put_value(char *out, const char *key, size_t size) {
    return mempcpy(mempcpy(out, key, DATA_KEY_SIZE), data_filler(key), size - DATA_KEY_SIZE);
}

static inline char *data_put_number(char *out, uint32_t number) {
    char *end = out + 1;
    for (uint32_t rest = number; rest >= 10; rest /= 10)
        end++;
    for (char *digit = end; digit > out; number /= 10)
        *--digit = (char)('0' + number % 10);
    return end;
}
