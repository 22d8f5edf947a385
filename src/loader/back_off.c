#include "loader/back_off.h"

#include "base/clock.h"
#include "base/hash.h"

/* In milliseconds. While a key with no value waits its readers get nothing, so it waits less. */
enum {
    WAIT_FIRST = 1000,
    WAIT_MOST = 60000,
    WAIT_MOST_WITHOUT_VALUE = 10000,
    RETRY_AFTER_MOST = 300000,
    FORGOTTEN_AFTER = 600000, /* from the end of the wait */
};
/* A key with no value is tried again at once after this many failures in a row, or fewer. */
enum { FAILURES_WITHOUT_WAIT = 4 };
enum { DOUBLINGS_MOST = 16 };

/* Doubles with each failure, less a random part of up to half. */
static int64_t jittered_wait(unsigned failures, int64_t first, int64_t most, uint64_t *random) {
    uint64_t doubled = (uint64_t)first << min_u64(failures - 1, DOUBLINGS_MOST);
    uint64_t wait = min_u64(doubled, (uint64_t)most);
    return (int64_t)(wait - random_next(random) % (wait / 2 + 1));
}

int64_t back_off_refresh_wait(unsigned failures, int64_t refresh_interval, int64_t retry_after,
                              uint64_t *random) {
    int64_t first = min_i64(refresh_interval, WAIT_FIRST);
    int64_t wait = jittered_wait(failures, first, WAIT_MOST, random);
    return max_i64(wait, min_i64(retry_after, RETRY_AFTER_MOST));
}

static struct failing_key *slot_of(struct failing_keys *keys, uint64_t hash) {
    for (size_t i = 0; i < COUNT_OF(keys->slots); i++)
        if (keys->slots[i].failures && keys->slots[i].hash == hash)
            return &keys->slots[i];
    return NULL;
}

void back_off_forget(struct failing_keys *keys, uint64_t hash) {
    struct failing_key *key = slot_of(keys, hash);
    if (key)
        *key = (struct failing_key){0};
}

struct failing_key *back_off_find(struct failing_keys *keys, uint64_t hash, int64_t now) {
    struct failing_key *key = slot_of(keys, hash);
    if (!key || now - key->retry_at < FORGOTTEN_AFTER)
        return key;
    *key = (struct failing_key){0};
    return NULL;
}

/* An unused slot has the earliest time of all. */
static struct failing_key *take_slot(struct failing_keys *keys, uint64_t hash) {
    struct failing_key *earliest = &keys->slots[0];
    for (size_t i = 1; i < COUNT_OF(keys->slots); i++)
        if (keys->slots[i].retry_at < earliest->retry_at)
            earliest = &keys->slots[i];
    *earliest = (struct failing_key){.hash = hash};
    return earliest;
}

void back_off_note_failure(struct failing_keys *keys, uint64_t hash, int64_t now,
                           int64_t retry_after, bool has_stand_in, uint64_t *random) {
    struct failing_key *key = back_off_find(keys, hash, now);
    if (!key)
        key = take_slot(keys, hash);
    if (key->failures < UINT8_MAX)
        key->failures++;

    int64_t wait = 0;
    if (has_stand_in)
        wait = jittered_wait(key->failures, WAIT_FIRST, WAIT_MOST, random);
    else if (key->failures > FAILURES_WITHOUT_WAIT)
        wait = jittered_wait(key->failures - (unsigned)FAILURES_WITHOUT_WAIT, WAIT_FIRST,
                             WAIT_MOST_WITHOUT_VALUE, random);
    key->upstream_asked = retry_after > 0;
    key->retry_at = clock_after(now, max_i64(wait, min_i64(retry_after, RETRY_AFTER_MOST)));
}

static void end_wait(struct failing_key *key) {
    if (key && key->failures && !key->upstream_asked)
        key->retry_at = min_i64(key->retry_at, clock_now());
}

void back_off_end_wait(struct failing_keys *keys, uint64_t hash) {
    end_wait(slot_of(keys, hash));
}

void back_off_end_all_waits(struct failing_keys *keys) {
    for (size_t i = 0; i < COUNT_OF(keys->slots); i++)
        end_wait(&keys->slots[i]);
}
