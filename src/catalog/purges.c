#include "catalog/purges.h"

#include <stdlib.h>

#include "memory/epoch.h"
#include "memory/reserve.h"

enum {
    SLOTS_FIRST = 256,
    SLOTS_MOST_AT_LEAST = 1 << 14,
    SLOTS_MOST_AT_MOST = 1 << 19, /* so that a table is copied in a few milliseconds */
    MEMORY_SHARE = 64,            /* for each table */
};

/* A slot is free while its tick is 0. The hash is written first, and never changes. */
struct slot {
    _Atomic uint64_t tick;
    uint64_t hash;
};

/* Open addressing, and at most three quarters full. After the slots comes a *filter* of one byte
 * for each, in which every hash sets one bit. Nearly all look-ups are for tags that have no record,
 * and end there, in memory small enough to stay in the processor's cache. */
struct purge_table {
    struct retired retired;
    size_t slot_count; /* a power of two */
    size_t count;
    uint64_t newest;
    struct slot slots[];
};

static size_t size_of(size_t slot_count) {
    return sizeof(struct purge_table) + slot_count * (sizeof(struct slot) + 1);
}

static size_t capacity_of(size_t slot_count) {
    return slot_count / 4 * 3;
}

static void dispose(struct retired *retired) {
    free(CONTAINER_OF(retired, struct purge_table, retired));
}

static void retire(struct purge_table *table) {
    if (!table)
        return;
    reserve_release_standing(size_of(table->slot_count));
    epoch_retire(&table->retired, size_of(table->slot_count), dispose);
}

/* Returns the hash's slot, or else the free one where it belongs, and that slot's tick. */
static uint64_t find(struct purge_table *table, uint64_t hash, struct slot **slot) {
    for (size_t position = hash;; position++) {
        *slot = &table->slots[position & (table->slot_count - 1)];
        uint64_t tick = LOAD_ACQUIRE(&(*slot)->tick);
        if (!tick || (*slot)->hash == hash)
            return tick;
    }
}

static _Atomic uint8_t *filter_byte(struct purge_table *table, uint64_t hash) {
    _Atomic uint8_t *filter = (_Atomic uint8_t *)&table->slots[table->slot_count];
    return &filter[hash & (table->slot_count - 1)];
}

static uint8_t filter_bit(uint64_t hash) {
    return (uint8_t)(1U << (hash >> 61));
}

static void put(struct purge_table *table, uint64_t hash, uint64_t tick) {
    struct slot *slot;
    if (!find(table, hash, &slot)) {
        *filter_byte(table, hash) |= filter_bit(hash);
        slot->hash = hash;
        table->count++;
    }
    STORE_RELEASE(&slot->tick, tick);
    table->newest = max_u64(table->newest, tick);
}

void purges_init(struct purges *purges) {
    *purges = (struct purges){.lock = PTHREAD_MUTEX_INITIALIZER, .slots_most = SLOTS_MOST_AT_LEAST};
}

void purges_set_memory(struct purges *purges, uint64_t memory) {
    size_t slots = SLOTS_MOST_AT_LEAST;
    while (slots < SLOTS_MOST_AT_MOST && 2 * slots * sizeof(struct slot) <= memory / MEMORY_SHARE)
        slots *= 2;
    pthread_mutex_lock(&purges->lock);
    purges->slots_most = slots;
    pthread_mutex_unlock(&purges->lock);
}

void purges_destroy(struct purges *purges) {
    retire(purges->recent);
    retire(purges->sealed);
}

/* With the lock. Returns the recent table, with room for one more record, or NULL. */
static struct purge_table *make_room(struct purges *purges) {
    struct purge_table *old = purges->recent;
    if (old && old->count < capacity_of(old->slot_count))
        return old;
    size_t slot_count = old ? 2 * old->slot_count : SLOTS_FIRST;
    struct purge_table *table =
        slot_count <= purges->slots_most ? calloc(1, size_of(slot_count)) : NULL;
    if (!table)
        return NULL;
    reserve_charge_standing(size_of(slot_count));
    table->slot_count = slot_count;
    for (size_t i = 0; old && i < old->slot_count; i++)
        if (old->slots[i].tick)
            put(table, old->slots[i].hash, old->slots[i].tick);
    purges->recent = table;
    retire(old);
    return table;
}

uint64_t purges_tick(struct purges *purges, int64_t now) {
    pthread_mutex_lock(&purges->lock);
    uint64_t tick = purges_stamp(purges, now) + 1;
    purges->last_tick = tick;
    pthread_mutex_unlock(&purges->lock);
    return tick;
}

bool purges_add(struct purges *purges, uint64_t hash, int64_t now) {
    pthread_mutex_lock(&purges->lock);
    struct purge_table *table = make_room(purges);
    if (table) {
        uint64_t tick = purges_stamp(purges, now) + 1;
        put(table, hash, tick);
        purges->newest_record = tick;
        purges->last_tick = tick;
    }
    pthread_mutex_unlock(&purges->lock);
    return table != NULL;
}

static bool has_later_record(struct purge_table *table, uint64_t hash, uint64_t stamp) {
    struct slot *slot;
    if (!table || !(LOAD_ACQUIRE(filter_byte(table, hash)) & filter_bit(hash)))
        return false;
    return find(table, hash, &slot) > stamp;
}

/* A table becomes the sealed one before it stops being the recent one, so in this order no record
 * is missed. */
bool purges_include(const struct purges *purges, uint64_t hash, uint64_t stamp) {
    return has_later_record(LOAD_ACQUIRE(&purges->recent), hash, stamp) ||
           has_later_record(LOAD_ACQUIRE(&purges->sealed), hash, stamp);
}

struct purges_status purges_status(struct purges *purges) {
    struct purges_status status = {0};
    pthread_mutex_lock(&purges->lock);
    const struct purge_table *recent = purges->recent;
    const struct purge_table *sealed = purges->sealed;
    if (recent) {
        status.records = recent->count;
        status.filling = recent->count > capacity_of(purges->slots_most) / 2;
    }
    if (sealed) {
        status.records += sealed->count;
        status.sealed_through = sealed->newest;
    }
    pthread_mutex_unlock(&purges->lock);
    return status;
}

void purges_seal(struct purges *purges) {
    pthread_mutex_lock(&purges->lock);
    if (!purges->sealed) {
        purges->sealed = purges->recent;
        purges->recent = NULL;
    }
    pthread_mutex_unlock(&purges->lock);
}

void purges_forget_sealed(struct purges *purges) {
    pthread_mutex_lock(&purges->lock);
    struct purge_table *sealed = purges->sealed;
    purges->forgotten = sealed->newest;
    purges->sealed = NULL;
    if (!purges->recent)
        purges->newest_record = 0;
    pthread_mutex_unlock(&purges->lock);
    retire(sealed);
}
