/* An entry as it lies in a block:
 *
 *     header (20 bytes) | key | value, or its description | [client flags] | [extras] | padding
 *
 * The extras are a byte that says which optional fields follow, and those fields. Once an item is
 * in the index, two things alone change: `usage`, which any reader may write, and the dead bit.
 * A reader that has found an item may still use it once it is dead. Any other change makes a new
 * item. */
#pragma once
#include "store/entry.h"

enum {
    ITEM_ALIGNMENT = 4,

    SHAPE_LENGTH = 0x0fff,
    SHAPE_FLAGS = 0x1000,
    SHAPE_EXTRAS = 0x2000,
    SHAPE_DESCRIBED = 0x4000, /* the length is that of the value's description (value.h) */
    SHAPE_DEAD = 0x8000,

    USAGE_REFERENCED = 1, /* used since the policy last looked */
    USAGE_FETCHED = 2,    /* read since it was written */
    USAGE_PUSHED = 4,     /* written although no miss had asked for it */
    USAGE_VALUED = 8,     /* an earlier value of the key was read */
    /* USAGE_VALUED no longer matters once USAGE_FETCHED is set. Its bit then means that the shadow
     * does not sample this key. */
    USAGE_UNSAMPLED = USAGE_VALUED,
    USAGE_FLAGS = 15,
    USAGE_BITS = 4,  /* above them is the time of the last access, modulo 99 days */
    USAGE_TICK = 32, /* milliseconds */
};

struct item {
    _Atomic uint32_t usage;
    _Atomic uint16_t shape;
    uint8_t key_length;
    uint8_t deadline_high;
    uint32_t deadline_low;
    unsigned char cas[8];
    char bytes[];
};

/* The bytes that item_encode will write, padding included. */
size_t item_size_for(const struct entry *entry);
void item_encode(struct item *item, const struct entry *entry, uint32_t usage);
/* Copies an item that readers may be marking. */
void item_copy(struct item *to, const struct item *from, size_t size);

/* An access time decides when an entry with an idle limit expires, so it must survive a move of the
 * item. A reader that has recorded an access calls item_record_access, and then looks at the dead
 * bit; a writer kills the original, and then calls item_carry_access. Both change the original's
 * `usage` atomically, so either the writer sees the access, or the reader sees that the item is
 * dead and records the access in the copy. */
void item_record_access(struct item *item, uint32_t usage);
void item_carry_access(struct item *original, struct item *copy);

size_t item_extras_size(const char *extras);
bool item_extras_have_idle_limit(const char *extras);
void item_decode_extras(const char *extras, struct entry *entry);
uint64_t item_serial_from_extras(const struct item *item);

static inline size_t item_align(size_t size) {
    return (size + ITEM_ALIGNMENT - 1) & ~(size_t)(ITEM_ALIGNMENT - 1);
}

static inline struct text item_key(const struct item *item) {
    return (struct text){item->bytes, item->key_length};
}

static inline bool item_dead(const struct item *item) {
    return LOAD_RELAXED(&item->shape) & SHAPE_DEAD;
}

static inline bool item_has(const struct item *item, unsigned usage) {
    return LOAD_RELAXED(&item->usage) & usage;
}

/* Where in `bytes` the extras start, or would. */
static inline size_t item_extras_offset(const struct item *item, unsigned shape) {
    size_t flags_size = shape & SHAPE_FLAGS ? sizeof(uint32_t) : 0;
    return item->key_length + (shape & SHAPE_LENGTH) + flags_size;
}

static inline bool item_has_idle_limit(const struct item *item) {
    unsigned shape = LOAD_RELAXED(&item->shape);
    return UNLIKELY(shape & SHAPE_EXTRAS) &&
           item_extras_have_idle_limit(item->bytes + item_extras_offset(item, shape));
}

static inline size_t item_size(const struct item *item) {
    unsigned shape = LOAD_RELAXED(&item->shape);
    size_t length = item_extras_offset(item, shape);
    if (shape & SHAPE_EXTRAS)
        length += item_extras_size(item->bytes + length);
    return item_align(sizeof *item + length);
}

static inline struct blob *item_blob(const struct item *item) {
    if (LIKELY(!(LOAD_RELAXED(&item->shape) & SHAPE_DESCRIBED)))
        return NULL;
    return value_described_blob(item->bytes + item->key_length);
}

/* Its place among the store's writes; see min_age.h. */
static inline uint64_t item_serial(const struct item *item) {
    if (LOAD_RELAXED(&item->shape) & SHAPE_EXTRAS)
        return item_serial_from_extras(item);
    uint64_t cas;
    memcpy(&cas, item->cas, sizeof cas);
    return cas;
}

/* Its size with its blob's. */
static inline size_t item_footprint(const struct item *item) {
    const struct blob *blob = item_blob(item);
    return item_size(item) + (blob ? blob->footprint : 0);
}

static inline uint32_t usage_at(int64_t moment) {
    return (uint32_t)((uint64_t)moment / USAGE_TICK) << USAGE_BITS;
}

static inline int64_t usage_moment(uint32_t usage, int64_t now) {
    /* Another thread's `now` may be later than ours, so the newest hours count as the future. */
    const uint32_t ahead = 1U << 20;
    uint32_t ticks =
        (usage_at(now) + (ahead << USAGE_BITS) - (usage >> USAGE_BITS << USAGE_BITS)) >> USAGE_BITS;
    return now - now % USAGE_TICK - ((int64_t)ticks - ahead) * USAGE_TICK;
}

__attribute__((always_inline)) static inline void item_decode(const struct item *item, int64_t now,
                                                              struct entry *entry) {
    unsigned shape = LOAD_RELAXED(&item->shape);
    uint32_t usage = LOAD_RELAXED(&item->usage);
    const char *at = item->bytes + item->key_length;
    entry->key = item_key(item);
    struct text stored = {at, shape & SHAPE_LENGTH};
    value_make_plain(&entry->value, stored, NULL);
    memcpy(&entry->cas, item->cas, sizeof entry->cas);
    entry->deadline = (int64_t)item->deadline_high << 32 | item->deadline_low;
    entry->flags = 0;
    entry->accessed = usage_moment(usage, now);
    memset(&entry->fetched, 0, sizeof *entry - offsetof(struct entry, fetched));
    entry->fetched = usage & USAGE_FETCHED;
    at += shape & SHAPE_LENGTH;
    if (shape & SHAPE_FLAGS) {
        memcpy(&entry->flags, at, sizeof entry->flags);
        at += sizeof entry->flags;
    }
    if (shape & SHAPE_EXTRAS) {
        item_decode_extras(at, entry);
        at += item_extras_size(at);
    }
    entry->size = (uint32_t)item_align((size_t)(at - (const char *)item));
    if (UNLIKELY(shape & SHAPE_DESCRIBED)) {
        value_from_description(stored, &entry->value);
        if (entry->value.blob)
            entry->size += (uint32_t)entry->value.blob->footprint;
    }
}
