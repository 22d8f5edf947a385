/* A store's limit on bytes or on entries, which its segments lease from.
 *
 * A segment works within its lease and so seldom touches the shared counter, yet the limit holds
 * for the store as a whole and not for each segment: nothing is evicted while any room is left, and
 * one value may be larger than a segment's share. `spare` is negative while a segment has overdrawn
 * or the limit has been lowered, until store_settle evicts the difference. */
#pragma once
#include "base/common.h"

#define QUOTA_UNLIMITED ((int64_t)1 << 60)

struct quota {
    _Atomic int64_t limit;
    _Atomic int64_t spare;
};

static inline void quota_set(struct quota *quota, int64_t limit) {
    int64_t before = atomic_exchange(&quota->limit, limit);
    atomic_fetch_add(&quota->spare, limit - before);
}

/* Takes `needed` and up to `bonus` more, if there is that much. Returns what it took. */
static inline int64_t quota_lease(struct quota *quota, int64_t needed, int64_t bonus) {
    int64_t spare = LOAD_RELAXED(&quota->spare);
    while (spare >= needed) {
        int64_t taken = min_i64(spare, needed + bonus);
        if (atomic_compare_exchange_weak(&quota->spare, &spare, spare - taken))
            return taken;
    }
    return 0;
}
