#include "store/expiry.h"

enum { LEAST_DELAY = 1000, LIFETIME_SHARE = 20 };

static int64_t due_for(const struct segment *segment, const struct entry *entry) {
    int64_t end = entry_end(entry);
    /* A store that cannot evict may be refusing writes until this entry's room is free, so there it
     * is reclaimed without delay. */
    if (end == CLOCK_NEVER || segment->store->policy == POLICY_NONE)
        return end;
    return clock_after(end, max_i64(LEAST_DELAY, (end - entry->accessed) / LIFETIME_SHARE));
}

void expiry_schedule(struct segment *segment, uint32_t reference, const struct entry *entry) {
    uint32_t number = blocks_number(reference);
    int64_t due = due_for(segment, entry);
    if (due < segment->blocks.table[number].due)
        wheel_schedule(segment->wheel, segment->blocks.table, number, due);
}

void expiry_schedule_copy(struct segment *segment, uint32_t copy, uint32_t original) {
    const struct block *table = segment->blocks.table;
    if (table[blocks_number(copy)].due <= table[blocks_number(original)].due)
        return;
    struct entry entry;
    item_decode(segment_item(segment, copy), segment->now, &entry);
    expiry_schedule(segment, copy, &entry);
}

bool expiry_run(struct segment *segment) {
    uint32_t number = wheel_next_due(segment->wheel, segment->blocks.table, segment->now);
    if (!number)
        return false;
    struct block_walk walk = blocks_walk(&segment->blocks, number);
    int64_t next_due = CLOCK_NEVER;
    for (uint32_t reference; (reference = blocks_step(&walk));) {
        const struct item *item = segment_item(segment, reference);
        struct entry entry;
        item_decode(item, segment->now, &entry);
        if (entry_end(&entry) > segment->now)
            next_due = min_i64(next_due, due_for(segment, &entry));
        else
            segment_remove(segment, reference, segment_hash(segment, item), REMOVED_EXPIRED);
    }
    /* If nothing is left to expire, the block may have been retired. */
    if (next_due != CLOCK_NEVER)
        wheel_schedule(segment->wheel, segment->blocks.table, number, next_due);
    return true;
}
