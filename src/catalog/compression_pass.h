/* The main thread's two visits to stored entries. One gathers a sample for a cache's lesson. The
 * other, a *pass*, compresses what is still plain in a store. It goes in the order of eviction
 * (store/cold_values.h), because a rewritten entry joins the end of its queue, and so the entries
 * stay in the order that they had. A pass goes on from where the last one ended.
 *
 * Both pick a few entries under a segment's lock, and work on them after it. Inside an epoch. */
#pragma once
#include "catalog/compression.h"
#include "catalog/routing.h"

/* Starts zeroed. */
struct sampling {
    struct store_cursor cursor;
    uint64_t seen; /* of the cache's entries */
    uint64_t bytes_seen, bytes_promising;
    bool ended;
};

/* Offers a few hundred values, from all over the store, to the cache's codec. */
void compression_sample_step(struct sampling *sampling, const struct routes *routes,
                             const struct cache *cache, int64_t now);

struct compression_pass {
    struct store *store; /* NULL while there is no pass */
    uint32_t segment;    /* they take turns */
    uint32_t idle;       /* segments in a row that had nothing new */
};

/* Does under a millisecond's work, or one long value. Returns false once the pass has ended. */
bool compression_pass_step(struct compression_pass *pass, const struct routes *routes, int64_t now);
void compression_pass_end(struct compression_pass *pass);
