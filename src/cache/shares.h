/* How `memory` is divided among a catalog's stores, and kept to.
 *
 * A cache with its own `memory` has exactly that. The rest belongs to the flexible store, normally
 * the shared one, which makes room for three others: caches that have a store but no `memory`, each
 * of which may borrow up to an equal part; the budget of buffers and bodies in flight, up to half
 * such a part; and whatever resident memory is found beyond all that is accounted for. */
#pragma once
#include "cache/catalog.h"
#include "config/host_memory.h"

struct division {
    int64_t unassigned;
    int64_t each; /* the equal part */
    bool shared_store_used;
};
struct division shares_divide(const struct config *config, uint64_t memory);
/* Whether the caches' own shares fit in that much memory. */
bool shares_allow(const struct config *config, uint64_t memory);

/* For catalog_configure: before the shelves are replaced, and after. */
void shares_dissolve(struct catalog *catalog);
void shares_establish(struct catalog *catalog, uint64_t memory);

/* A rise takes effect at once, and a fall over the next calls of catalog_upkeep. Any thread. */
bool shares_set_memory(struct catalog *catalog, uint64_t memory);
/* Evicts for whatever the budget and the borrowers have just taken. Cheap when that is nothing.
 * Inside an epoch, holding no lock. */
void shares_settle(struct catalog *catalog, int64_t now);

/* The rest are for the thread that does the upkeep. This one lowers one limit by a step, inside an
 * epoch, and returns false if none needs it. */
bool shares_shrink(struct catalog *catalog, int64_t now);
/* Several times a second: takes back what the budget has freed, and checks resident memory. */
void shares_review(struct catalog *catalog);
bool shares_any_soft(const struct catalog *catalog);
/* Soft caches shrink while under a tenth of the machine's memory is available, and may grow again
 * once over a fifth is. */
void shares_review_host(struct catalog *catalog, const struct host_memory *host);
