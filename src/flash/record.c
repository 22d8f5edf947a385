#include "flash/record.h"

#include <endian.h>

#include "base/hash.h"

enum { VALUE_LENGTH_AT = 8, KEY_LENGTH_AT = 12 };

static void write_head(char *out, struct text key, struct text value, uint64_t seed) {
    uint64_t of_key = XXH3_64bits_withSeed(key.data, key.length, seed);
    uint64_t checksum = htole64(of_key ^ XXH3_64bits(value.data, value.length));
    uint32_t value_length = htole32((uint32_t)value.length);
    memcpy(out, &checksum, sizeof checksum);
    memcpy(out + VALUE_LENGTH_AT, &value_length, sizeof value_length);
    out[KEY_LENGTH_AT] = (char)key.length;
    text_put(out + RECORD_HEADER, key);
}

void record_write(char *out, struct text key, struct text value, uint64_t seed) {
    write_head(out, key, value, seed);
    text_put(out + RECORD_HEADER + key.length, value);
}

bool record_parse(struct text bytes, struct text *key, struct text *value) {
    if (bytes.length < RECORD_HEADER)
        return false;
    uint32_t value_length;
    memcpy(&value_length, bytes.data + VALUE_LENGTH_AT, sizeof value_length);
    *key = (struct text){bytes.data + RECORD_HEADER, (unsigned char)bytes.data[KEY_LENGTH_AT]};
    if (!key->length || key->length > KEY_MAX || RECORD_HEADER + key->length > bytes.length)
        return false;
    *value = (struct text){key->data + key->length, le32toh(value_length)};
    return true;
}

bool record_is_intact(const char *head, struct text key, struct text value, uint64_t seed) {
    char expected[RECORD_HEAD_MOST];
    write_head(expected, key, value, seed);
    return memcmp(head, expected, RECORD_HEADER + key.length) == 0;
}
