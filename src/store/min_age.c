#include "store/min_age.h"

#include "store/segment.h"

enum {
    YOUNG_SHARE = 5, /* of the limit */
    STEPS = 64,      /* checkpoints in that share */
    RECENT_SHARE = 16,
    /* An access time is rounded down, and a write is acknowledged a little after it is made. */
    TIME_MARGIN = 2 * USAGE_TICK,
};

enum age min_age_of(const struct segment *segment, const struct item *item) {
    const struct store *store = segment->store;
    uint64_t serial = item_serial(item);
    /* A number that the segment has not reached is a client's CAS value from a snapshot. */
    if (serial < LOAD_RELAXED(&store->history.recent_from) || serial >= segment->next_cas)
        return AGE_OLD;
    int64_t min_age = store->settings.min_age;
    int64_t unused_for =
        segment->now - usage_moment(LOAD_RELAXED(&item->usage), segment->now) - TIME_MARGIN;
    if (!min_age || unused_for >= min_age + min_age / RECENT_SHARE)
        return AGE_OLD;
    if (unused_for >= min_age || serial < LOAD_RELAXED(&store->history.young_from))
        return AGE_RECENT;
    return AGE_YOUNG;
}

/* A dip of the limit, to make room for buffers, does not shorten the protection. But a store that
 * is left with under a quarter of its memory must still have something to evict. */
static struct written young_share(const struct store *store) {
    uint64_t limit = (uint64_t)max_i64(LOAD_RELAXED(&store->bytes.limit), 0);
    uint64_t steady = min_u64(max_u64(limit, LOAD_RELAXED(&store->planned_memory)), 4 * limit);
    uint64_t entries = (uint64_t)LOAD_RELAXED(&store->entries.limit);
    return (struct written){(steady + YOUNG_SHARE - 1) / YOUNG_SHARE,
                            (entries + YOUNG_SHARE - 1) / YOUNG_SHARE};
}

static struct written total_written(const struct write_history *history) {
    return (struct written){history->bytes, history->entries};
}

static struct checkpoint *checkpoint_at(struct write_history *history, uint32_t position) {
    return &history->checkpoints[position % CHECKPOINTS];
}

/* Whether `share` and a further `steps` have been written since the checkpoint. */
static bool has_passed(const struct checkpoint *checkpoint, struct written total,
                       struct written share, unsigned steps) {
    return total.bytes - checkpoint->written.bytes >= share.bytes + share.bytes * steps / STEPS ||
           total.entries - checkpoint->written.entries >=
               share.entries + share.entries * steps / STEPS;
}

static void raise_to(_Atomic uint64_t *number, uint64_t least) {
    uint64_t seen = LOAD_RELAXED(number);
    while (seen < least && !atomic_compare_exchange_weak(number, &seen, least)) {
    }
}

/* One step is added to the share, for writes that came before a checkpoint and were reported after
 * it. */
static void follow_checkpoints(struct store *store) {
    struct write_history *history = &store->history;
    struct written share = young_share(store);
    struct written total = total_written(history);
    for (uint32_t position = history->first; position != history->end; position++) {
        const struct checkpoint *checkpoint = checkpoint_at(history, position);
        if (!has_passed(checkpoint, total, share, 1))
            break;
        raise_to(&history->young_from, checkpoint->serial);
        if (has_passed(checkpoint, total, share, 1 + STEPS / RECENT_SHARE)) {
            raise_to(&history->recent_from, checkpoint->serial);
            history->first = position + 1;
        }
    }
    /* Until the first write the step is 0, which has that write reported at once. */
    STORE_RELAXED(&history->step_bytes, total.entries ? share.bytes / STEPS : 0);
    STORE_RELAXED(&history->step_entries, share.entries / STEPS);
}

static void add_checkpoint(struct write_history *history) {
    uint64_t serial = history->highest_serial;
    history->least_serial = serial;
    /* The ring fills only while the limit keeps rising. Its newest checkpoint then moves up. */
    if (history->end - history->first < CHECKPOINTS)
        history->end++;
    struct written total = total_written(history);
    *checkpoint_at(history, history->end - 1) = (struct checkpoint){serial, total};
    STORE_RELAXED(&history->due_bytes, total.bytes + LOAD_RELAXED(&history->step_bytes));
    STORE_RELAXED(&history->due_entries, total.entries + LOAD_RELAXED(&history->step_entries));
}

__attribute__((noinline)) static void report(struct segment *segment, uint32_t last_size) {
    struct store *store = segment->store;
    struct write_history *history = &store->history;
    /* What was held back under a higher limit would age the writes since by too much. */
    uint32_t shift = LOAD_RELAXED(&segment->depth) + 1;
    uint64_t most_bytes = (LOAD_RELAXED(&history->step_bytes) >> shift) + last_size;
    uint64_t most_entries = (LOAD_RELAXED(&history->step_entries) >> shift) + 1;
    raise_to(&history->highest_serial, segment->next_cas);
    uint64_t bytes = min_u64(segment->unreported.bytes, most_bytes);
    uint64_t entries = min_u64(segment->unreported.entries, most_entries);
    bytes += atomic_fetch_add(&history->bytes, bytes);
    entries += atomic_fetch_add(&history->entries, entries);
    segment->unreported = (struct written){0};
    bool due = bytes >= LOAD_RELAXED(&history->due_bytes) ||
               entries >= LOAD_RELAXED(&history->due_entries);
    if (!due || pthread_mutex_trylock(&history->lock) != 0)
        return;
    follow_checkpoints(store);
    add_checkpoint(history);
    pthread_mutex_unlock(&history->lock);
    shadow_follow_limits(store);
}

void min_age_count_write(struct segment *segment, uint32_t size) {
    const struct write_history *history = &segment->store->history;
    segment->unreported.bytes += size;
    segment->unreported.entries++;
    /* All the segments together hold back less than half a step. */
    uint32_t shift = LOAD_RELAXED(&segment->depth) + 1;
    if (UNLIKELY(segment->unreported.bytes << shift >= LOAD_RELAXED(&history->step_bytes) ||
                 segment->unreported.entries << shift >= LOAD_RELAXED(&history->step_entries)))
        report(segment, size);
}

void min_age_review(struct store *store) {
    struct write_history *history = &store->history;
    pthread_mutex_lock(&history->lock);
    follow_checkpoints(store);
    uint64_t bytes = history->bytes + history->step_bytes;
    uint64_t entries = history->entries + history->step_entries;
    STORE_RELAXED(&history->due_bytes, min_u64(bytes, history->due_bytes));
    STORE_RELAXED(&history->due_entries, min_u64(entries, history->due_entries));
    pthread_mutex_unlock(&history->lock);
}

void min_age_skip_to(struct store *store, uint64_t ceiling) {
    struct write_history *history = &store->history;
    pthread_mutex_lock(&history->lock);
    raise_to(&history->highest_serial, ceiling + 1);
    add_checkpoint(history);
    /* The first write is always reported, so this store has had none, and all it holds is old. */
    if (!history->entries) {
        raise_to(&history->young_from, ceiling + 1);
        raise_to(&history->recent_from, ceiling + 1);
    }
    pthread_mutex_unlock(&history->lock);
}

bool min_age_give_way(struct store *store) {
    struct write_history *history = &store->history;
    pthread_mutex_lock(&history->lock);
    uint64_t before = history->young_from;
    while (history->first != history->end && history->young_from == before)
        raise_to(&history->young_from, checkpoint_at(history, history->first++)->serial);
    bool gave = history->young_from != before;
    pthread_mutex_unlock(&history->lock);
    return gave;
}
