/* The keys whose loads are failing, and when each may be tried again.
 *
 * Each stripe of the loader's table remembers a few, by hash, under its lock. When it is full it
 * forgets the key whose wait ends first, and that key is then tried as if it had never failed. */
#pragma once
#include "base/common.h"

enum { FAILING_KEYS_PER_STRIPE = 4 };

struct failing_key {
    uint64_t hash;
    int64_t retry_at;
    uint8_t failures;    /* in a row; 0 in an unused slot */
    bool upstream_asked; /* the wait is the upstream's wish, from Retry-After */
};

/* Starts zeroed. */
struct failing_keys {
    struct failing_key slots[FAILING_KEYS_PER_STRIPE];
};

/* NULL unless the key's last load failed, and not long ago. */
struct failing_key *back_off_find(struct failing_keys *keys, uint64_t hash, int64_t now);
/* Counts a failure and sets the wait. `retry_after` is what the upstream asked for, or 0.
 * `has_stand_in` says whether readers get an old value meanwhile. */
void back_off_note_failure(struct failing_keys *keys, uint64_t hash, int64_t now,
                           int64_t retry_after, bool has_stand_in, uint64_t *random);
void back_off_forget(struct failing_keys *keys, uint64_t hash);
/* A client has changed or removed keys, which suggests that their source has changed. These end
 * the wait of one key or of all, unless the upstream asked for it. */
void back_off_end_wait(struct failing_keys *keys, uint64_t hash);
void back_off_end_all_waits(struct failing_keys *keys);

/* The wait before the next refresh, after `failures` in a row. */
int64_t back_off_refresh_wait(unsigned failures, int64_t refresh_interval, int64_t retry_after,
                              uint64_t *random);
