#include "catalog/flash_tier.h"

void flash_tier_note_change(struct flash_tier *tier, const struct cache_config *cache,
                            const struct entry *entry, enum entry_change change) {
    const struct value *value = &entry->value;
    if (!value->on_flash) {
        if (change == ENTRY_ADDED && flash_tier_takes(tier, cache, value))
            atomic_fetch_add_explicit(&tier->backlog, entry->size, memory_order_relaxed);
    } else if (change == ENTRY_ADDED) {
        flash_hold(tier->files, value->location, entry->key.length, value->stored.length);
    } else if (change != ENTRY_RECOUNTED) {
        flash_release(tier->files, value->location, entry->key.length, value->stored.length);
    }
}

void flash_tier_set(struct flash_tier *tier, uint64_t min_size, int64_t after) {
    tier->min_size = min_size;
    tier->after = after;
    tier->changes++;
    flash_wake(tier->files);
}
