/* A record as it lies in a region. Records lie back to back, and numbers are little-endian.
 *
 *     checksum (8 bytes) | value's length (4) | key's length (1) | key | value
 *
 * All that comes before the value is the record's *head*. */
#pragma once
#include "base/text.h"

enum { RECORD_HEADER = 13, RECORD_HEAD_MOST = RECORD_HEADER + KEY_MAX };

static inline size_t record_size(size_t key_length, size_t value_length) {
    return RECORD_HEADER + key_length + value_length;
}

/* `seed` stands for the place and time of the record; see regions_seed. */
void record_write(char *out, struct text key, struct text value, uint64_t seed);
/* Reads a head, and checks nothing else. Returns false if `bytes` ends before the head does. The
 * value may reach beyond `bytes`. */
bool record_parse(struct text bytes, struct text *key, struct text *value);
/* Whether `head` and `value` are what record_write made of this key and seed. */
bool record_is_intact(const char *head, struct text key, struct text value, uint64_t seed);
