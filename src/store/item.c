#include "store/item.h"

_Static_assert(sizeof(struct item) == 20, "the header has no padding");
_Static_assert((int)VALUE_INLINE_MAX <= SHAPE_LENGTH, "an inline length fits in the shape");
_Static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__,
               "moments are stored as their first 5 bytes");

/* X(bit, field, bytes). A validator comes before them all, as a length byte and its text. A
 * client's write has none, and may have a length of 0 and its serial number there instead. An item
 * with a stamp has its tags after all these, as a length of two bytes and the hashes. */
#define EXTRAS(X)                                                                                  \
    X(0x01, stamp, 7)                                                                              \
    X(0x02, marks, 1)                                                                              \
    X(EXTRA_IDLE, idle, 4)                                                                         \
    X(0x08, grace, 4)                                                                              \
    X(0x10, written, 5)                                                                            \
    X(0x02, retry_at, 5)                                                                           \
    X(0x02, failures, 1)                                                                           \
    X(0x20, cutoff, 5)                                                                             \
    X(0x40, owner, 8)
enum { EXTRA_STAMP = 0x01, EXTRA_IDLE = 0x04, EXTRA_VALIDATOR = 0x80 };

/* Most entries have none, and this tells so in a few instructions. */
static bool has_extras(const struct entry *entry) {
    uint64_t any = entry->validator.length | entry->serial;
#define X(bit, field, bytes) any |= (uint64_t)entry->field;
    EXTRAS(X)
#undef X
    return any != 0;
}

static unsigned extras_of(const struct entry *entry) {
    unsigned present = entry->validator.length || entry->serial ? EXTRA_VALIDATOR : 0;
#define X(bit, field, bytes) present |= entry->field ? (bit) : 0;
    EXTRAS(X)
#undef X
    return present;
}

/* Without the tags. */
static size_t extras_size(unsigned present, size_t validator_length) {
    size_t size = 1;
    if (present & EXTRA_VALIDATOR)
        size += 1 + (validator_length ? validator_length : sizeof(uint64_t));
#define X(bit, field, bytes) size += present & (bit) ? (bytes) : 0;
    EXTRAS(X)
#undef X
    return size;
}

size_t item_extras_size(const char *extras) {
    unsigned present = (unsigned char)extras[0];
    size_t size = extras_size(present, present & EXTRA_VALIDATOR ? (unsigned char)extras[1] : 0);
    if (!(present & EXTRA_STAMP))
        return size;
    uint16_t tags_length;
    memcpy(&tags_length, extras + size, sizeof tags_length);
    return size + sizeof tags_length + tags_length;
}

__attribute__((noinline)) void item_decode_extras(const char *extras, struct entry *entry) {
    unsigned present = (unsigned char)*extras++;
    if (present & EXTRA_VALIDATOR && !extras[0]) {
        memcpy(&entry->serial, extras + 1, sizeof entry->serial);
        extras += 1 + sizeof entry->serial;
    } else if (present & EXTRA_VALIDATOR) {
        entry->validator = (struct text){extras + 1, (unsigned char)extras[0]};
        extras += 1 + entry->validator.length;
    }
#define X(bit, field, bytes)                                                                       \
    if (present & (bit))                                                                           \
        memcpy(&entry->field, (extras += (bytes)) - (bytes), bytes);
    EXTRAS(X)
#undef X
    if (present & EXTRA_STAMP) {
        uint16_t tags_length;
        memcpy(&tags_length, extras, sizeof tags_length);
        entry->tags = (struct text){extras + sizeof tags_length, tags_length};
    }
}

static void encode_extras(char *at, unsigned present, const struct entry *entry) {
    *at++ = (char)present;
    if (present & EXTRA_VALIDATOR) {
        *at++ = (char)entry->validator.length;
        if (entry->validator.length)
            at = text_put(at, entry->validator);
        else
            at = mempcpy(at, &entry->serial, sizeof entry->serial);
    }
#define X(bit, field, bytes)                                                                       \
    if (present & (bit))                                                                           \
        memcpy((at += (bytes)) - (bytes), &entry->field, bytes);
    EXTRAS(X)
#undef X
    if (present & EXTRA_STAMP) {
        uint16_t tags_length = (uint16_t)entry->tags.length;
        at = mempcpy(at, &tags_length, sizeof tags_length);
        if (tags_length)
            text_put(at, entry->tags);
    }
}

size_t item_size_for(const struct entry *entry) {
    const struct value *value = &entry->value;
    size_t size = sizeof(struct item) + entry->key.length;
    size += UNLIKELY(value_needs_description(value)) ? value_description_size(value)
                                                     : value->stored.length;
    if (entry->flags)
        size += sizeof entry->flags;
    unsigned present = has_extras(entry) ? extras_of(entry) : 0;
    if (present)
        size += extras_size(present, entry->validator.length);
    if (present & EXTRA_STAMP)
        size += sizeof(uint16_t) + entry->tags.length;
    return item_align(size);
}

uint32_t entry_plain_size(const struct entry *entry) {
    if (value_is_plain(&entry->value))
        return entry->size;
    struct entry plain = *entry;
    plain.value = value_plain((struct text){NULL, entry->value.length}, NULL);
    bool in_blob = value_place(&plain.value) == VALUE_IN_BLOB;
    return (uint32_t)(item_size_for(&plain) + (in_blob ? blob_footprint(plain.value.length) : 0));
}

void item_encode(struct item *item, const struct entry *entry, uint32_t usage) {
    item->key_length = (uint8_t)entry->key.length;
    item->deadline_high = (uint8_t)(entry->deadline >> 32);
    item->deadline_low = (uint32_t)entry->deadline;
    memcpy(item->cas, &entry->cas, sizeof item->cas);

    char *at = text_put(item->bytes, entry->key);
    size_t shape = entry->value.stored.length;
    if (UNLIKELY(value_needs_description(&entry->value))) {
        const char *start = at;
        at = value_describe(at, &entry->value);
        shape = SHAPE_DESCRIBED | (size_t)(at - start);
    } else if (shape) {
        at = text_put(at, entry->value.stored);
    }
    if (entry->flags) {
        shape |= SHAPE_FLAGS;
        at = mempcpy(at, &entry->flags, sizeof entry->flags);
    }
    unsigned present = has_extras(entry) ? extras_of(entry) : 0;
    if (present) {
        shape |= SHAPE_EXTRAS;
        encode_extras(at, present, entry);
    }
    STORE_RELAXED(&item->shape, (uint16_t)shape);
    STORE_RELAXED(&item->usage, usage);
}

uint64_t item_serial_from_extras(const struct item *item) {
    struct entry entry;
    item_decode(item, 0, &entry);
    return entry.serial ? entry.serial : entry.cas;
}

void item_copy(struct item *to, const struct item *from, size_t size) {
    size_t skipped = offsetof(struct item, shape);
    memcpy((char *)to + skipped, (const char *)from + skipped, size - skipped);
    STORE_RELAXED(&to->usage, LOAD_RELAXED(&from->usage));
}

bool item_extras_have_idle_limit(const char *extras) {
    return extras[0] & EXTRA_IDLE;
}

void item_record_access(struct item *item, uint32_t usage) {
    uint32_t time = usage & ~(uint32_t)USAGE_FLAGS;
    uint32_t before = LOAD_RELAXED(&item->usage);
    uint32_t after;
    do {
        uint32_t flags = before & USAGE_FLAGS;
        bool is_later = (int32_t)(time - (before - flags)) > 0;
        after = is_later ? time | flags : before;
    } while (!atomic_compare_exchange_weak(&item->usage, &before, after));
}

void item_carry_access(struct item *original, struct item *copy) {
    item_record_access(copy, atomic_fetch_or(&original->usage, 0));
}
