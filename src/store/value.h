/* A value as the cache keeps it: how it is encoded, where it lies, and both of its lengths.
 *
 * A *plain* value is in memory and is not compressed, so its stored bytes are the ones that clients
 * see. Only then may they be used as the value: see value_bytes. */
#pragma once
#include "base/text.h"
#include "memory/blob.h"

enum {
    VALUE_INLINE_MAX = 4095, /* the most that an item has room for; more goes in a blob */
    VALUE_PLAIN = 0,         /* in place of a dictionary's number */
    VALUE_DICTIONARY_MAX = (1 << 14) - 1,
};

enum value_place { VALUE_INLINE, VALUE_IN_BLOB, VALUE_ON_FLASH };

struct value {
    struct text stored;  /* on flash it has a length, and no data */
    struct blob *blob;   /* holds `stored`; needed for VALUE_IN_BLOB, and else optional */
    uint64_t location;   /* on flash; the store does not look into it */
    uint32_t length;     /* as clients see it */
    uint16_t dictionary; /* that it is compressed with, or VALUE_PLAIN */
    bool on_flash;
};

/* `blob` holds the bytes, or is NULL. It works in place, because on a request's path the copy of a
 * returned struct would wait for the processor to finish writing each of its fields. */
static inline void value_make_plain(struct value *value, struct text bytes, struct blob *blob) {
    value->stored.data = bytes.data;
    value->stored.length = bytes.length;
    value->blob = blob;
    value->location = 0;
    value->length = (uint32_t)bytes.length;
    value->dictionary = VALUE_PLAIN;
    value->on_flash = false;
}

static inline struct value value_plain(struct text bytes, struct blob *blob) {
    struct value value;
    value_make_plain(&value, bytes, blob);
    return value;
}

static inline struct value value_of_blob(struct blob *blob) {
    return value_plain((struct text){blob->data, blob->length}, blob);
}

static inline bool value_is_plain(const struct value *value) {
    return value->dictionary == VALUE_PLAIN && !value->on_flash;
}

static inline struct text value_bytes(const struct value *value) {
    INVARIANT(value_is_plain(value));
    return value->stored;
}

/* Writes the `length` bytes that clients see, for a value that is in memory. False if a compressed
 * one is damaged, or the allocator refuses. */
bool value_expand(const struct value *value, char *out);
/* Whether both are in memory, and stored alike to the byte. */
bool value_same(const struct value *a, const struct value *b);

/* A compressed value shares its item's room with its description. */
enum { VALUE_COMPRESSED_INLINE_MAX = VALUE_INLINE_MAX - 8 };

static inline enum value_place value_place(const struct value *value) {
    if (UNLIKELY(value->on_flash))
        return VALUE_ON_FLASH;
    size_t most = value->dictionary == VALUE_PLAIN ? VALUE_INLINE_MAX : VALUE_COMPRESSED_INLINE_MAX;
    return value->stored.length > most ? VALUE_IN_BLOB : VALUE_INLINE;
}

/* The blob that an item with this value refers to, or NULL. */
static inline struct blob *value_stored_blob(const struct value *value) {
    return value_place(value) == VALUE_IN_BLOB ? value->blob : NULL;
}

/* Makes a value that was found in the current epoch outlive it, until value_release. False if there
 * is no memory, and then the value is zeroed. */
bool value_hold(struct value *value);
/* Harmless on a zeroed value. */
void value_release(struct value *value);

/* In an item, a short plain value is just its bytes. Any other has a *description*:
 *
 *     dictionary and place (2) | blob's address, or location (8) | lengths | the bytes, if inline
 *
 * The lengths are the stored one if the value is on flash, and then the plain one if it is
 * compressed. Each is written seven bits to a byte. */
static inline bool value_needs_description(const struct value *value) {
    return !value_is_plain(value) || value->stored.length > VALUE_INLINE_MAX;
}
size_t value_description_size(const struct value *value);
char *value_describe(char *out, const struct value *value);
void value_from_description(struct text description, struct value *value);

enum { VALUE_PLACE_BITS = 2 };
/* The blob that a description refers to, or NULL. */
static inline struct blob *value_described_blob(const char *description) {
    void *blob = NULL;
    if ((description[0] & ((1 << VALUE_PLACE_BITS) - 1)) == VALUE_IN_BLOB)
        memcpy(&blob, description + sizeof(uint16_t), sizeof blob);
    return blob;
}
