/* Fetches the value of a stub (catalog/flash_tier.h) for one request, on that request's worker. */
#pragma once
#include "flash/reader.h"
#include "store/value.h"

struct executor;

/* Starts zeroed. */
struct flash_fetch {
    struct executor *executor;
    struct text key;
    struct value stub;
    struct flash_waiter *waiter; /* NULL unless the fetch is under way */
    struct blob *bytes;          /* as they were stored, once they have come */
    void (*done)(struct flash_fetch *fetch);
};

enum fetch_memory { FETCH_IN_TURN, FETCH_AT_ONCE };

/* Inside the epoch in which `stub` was found. `key` must outlast the fetch. Returns false, with the
 * entry evicted, if the allocator refuses.
 *
 * `done` is called later, inside executor_begin. If `bytes` is NULL then, no entry has that
 * location any more: it had another one already, or it has been evicted. */
bool flash_fetch_begin(struct flash_fetch *fetch, struct executor *executor, struct text key,
                       const struct value *stub, enum fetch_memory memory,
                       void (*done)(struct flash_fetch *fetch));
/* Abandons the fetch or releases its bytes. It can then be used again. */
void flash_fetch_end(struct flash_fetch *fetch);

/* Whether the fetch has brought the bytes of this value, which is on flash. */
static inline bool flash_fetch_has(const struct flash_fetch *fetch, const struct value *stub) {
    return fetch && fetch->bytes && fetch->stub.location == stub->location;
}
