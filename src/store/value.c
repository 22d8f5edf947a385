#include "store/value.h"

#include "codec/dictionary.h"

_Static_assert(DICTIONARY_NUMBERS - 1 <= VALUE_DICTIONARY_MAX, "a description holds any number");

enum { DIGIT_BITS = 7, MORE_DIGITS = 0x80 };

bool value_expand(const struct value *value, char *out) {
    INVARIANT(!value->on_flash);
    if (value->dictionary != VALUE_PLAIN)
        return dictionary_expand(value->dictionary, value->stored, out, value->length);
    text_put(out, value->stored);
    return true;
}

bool value_same(const struct value *a, const struct value *b) {
    if (a->on_flash || b->on_flash || a->dictionary != b->dictionary || a->length != b->length)
        return false;
    return a->stored.data == b->stored.data || text_equal(a->stored, b->stored);
}

static bool hold_bytes(struct value *value) {
    if (value->on_flash)
        return true;
    if (!value->blob || !blob_try_retain(value->blob))
        value->blob = blob_copy(value->stored.data, value->stored.length);
    if (value->blob)
        value->stored.data = value->blob->data;
    return value->blob != NULL;
}

bool value_hold(struct value *value) {
    if (value->dictionary != VALUE_PLAIN)
        dictionary_retain_found(value->dictionary);
    if (hold_bytes(value))
        return true;
    value_release(value);
    return false;
}

void value_release(struct value *value) {
    if (value->dictionary != VALUE_PLAIN)
        dictionary_release(value->dictionary);
    blob_release(value->blob);
    *value = (struct value){0};
}

static size_t length_size(size_t length) {
    size_t size = 1;
    while (length >>= DIGIT_BITS)
        size++;
    return size;
}

static char *put_length(char *out, size_t length) {
    for (; length >= MORE_DIGITS; length >>= DIGIT_BITS)
        *out++ = (char)(length | MORE_DIGITS);
    *out++ = (char)length;
    return out;
}

static uint32_t take_length(const char **at) {
    uint32_t length = 0;
    for (unsigned shift = 0;; shift += DIGIT_BITS) {
        uint32_t digit = (unsigned char)*(*at)++;
        length |= (digit & ~(uint32_t)MORE_DIGITS) << shift;
        if (digit < MORE_DIGITS)
            return length;
    }
}

size_t value_description_size(const struct value *value) {
    enum value_place place = value_place(value);
    size_t size =
        sizeof(uint16_t) + (place == VALUE_INLINE ? value->stored.length : sizeof(uint64_t));
    if (place == VALUE_ON_FLASH)
        size += length_size(value->stored.length);
    if (value->dictionary != VALUE_PLAIN)
        size += length_size(value->length);
    return size;
}

char *value_describe(char *out, const struct value *value) {
    _Static_assert(sizeof(void *) == sizeof(uint64_t), "an address is as long as a location");
    enum value_place place = value_place(value);
    uint16_t form = (uint16_t)((unsigned)value->dictionary << VALUE_PLACE_BITS | place);
    out = mempcpy(out, &form, sizeof form);
    if (place == VALUE_IN_BLOB) {
        out = mempcpy(out, &value->blob, sizeof(void *));
    } else if (place == VALUE_ON_FLASH) {
        out = mempcpy(out, &value->location, sizeof value->location);
        out = put_length(out, value->stored.length);
    }
    if (value->dictionary != VALUE_PLAIN)
        out = put_length(out, value->length);
    return place == VALUE_INLINE ? text_put(out, value->stored) : out;
}

__attribute__((noinline)) void value_from_description(struct text description,
                                                      struct value *value) {
    uint16_t form;
    memcpy(&form, description.data, sizeof form);
    enum value_place place = form & ((1 << VALUE_PLACE_BITS) - 1);
    const char *at = description.data + sizeof form;
    *value =
        (struct value){.dictionary = form >> VALUE_PLACE_BITS, .on_flash = place == VALUE_ON_FLASH};
    if (place == VALUE_IN_BLOB) {
        memcpy(&value->blob, at, sizeof(void *));
        value->stored = (struct text){value->blob->data, value->blob->length};
        at += sizeof(void *);
    } else if (place == VALUE_ON_FLASH) {
        memcpy(&value->location, at, sizeof value->location);
        at += sizeof value->location;
        value->stored.length = take_length(&at);
    }
    value->length =
        value->dictionary == VALUE_PLAIN ? (uint32_t)value->stored.length : take_length(&at);
    if (place == VALUE_INLINE)
        value->stored = (struct text){at, description.length - (size_t)(at - description.data)};
}
