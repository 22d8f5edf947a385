/* The main thread's two visits to a cache's entries: one gathers a sample for a lesson, and a
 * *pass* compresses what is still plain. Both pick a few entries under a segment's lock, and work
 * on them after it. Inside an epoch, for a cache whose `compression` is not NULL. */
#pragma once
#include "catalog/compression.h"
#include "catalog/routing.h"
#include "store/oldest_first.h"

/* Starts zeroed. */
struct sampling {
    struct store_cursor cursor;
    uint64_t seen; /* of the cache's entries */
    bool ended;
};

/* Offers a few hundred values, from all over the store, to the cache's codec. */
void compression_sample_step(struct sampling *sampling, const struct routes *routes,
                             const struct cache *cache, int64_t now);

/* What a pass does with a value whose dictionary is not in the cache's codebook. */
enum renewal {
    RENEW_NONE,
    RENEW_IF_SMALLER,
    RENEW_ALL, /* so that old dictionaries are freed */
};

struct compression_pass {
    const struct cache *cache; /* NULL while there is no pass */
    enum renewal renewal;
    struct oldest_first cursor;
};

/* Does about a millisecond's work, or one long value. Returns false once the pass has ended. */
bool compression_pass_step(struct compression_pass *pass, const struct routes *routes, int64_t now);
void compression_pass_end(struct compression_pass *pass);
