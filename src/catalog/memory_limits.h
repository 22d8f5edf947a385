/* How `memory` is divided among a catalog's stores, and kept to.
 *
 * A cache with its own `memory` has exactly that. The rest belongs to the flexible store, normally
 * the shared one, which makes room for three others: caches that have a store but no `memory`, each
 * of which may borrow up to an equal part; the reserve of buffers and bodies in flight, up to half
 * such a part; and whatever resident memory is found beyond all that is accounted for. Only if
 * that last outgrows half a part do the other stores give way too. */
#pragma once
#include "catalog/catalog.h"
#include "config/host_memory.h"

struct division {
    int64_t unassigned;
    int64_t each; /* the equal part */
    bool shared_store_used;
};
struct division memory_limits_divide(const struct config *config, uint64_t memory);
/* Why the present stores cannot do with that much memory, or NULL. */
const char *memory_limits_objection(const struct catalog *catalog, uint64_t memory);

/* For catalog_configure: before the stores are replaced, and after. */
void memory_limits_dissolve(struct catalog *catalog);
void memory_limits_establish(struct catalog *catalog, uint64_t memory);

/* There must be no objection. A rise takes effect at once, and a fall over the next calls of
 * catalog_upkeep. Any thread. */
void memory_limits_set_memory(struct catalog *catalog, uint64_t memory);
/* Evicts for whatever the reserve and the borrowers have just taken. Cheap when that is nothing.
 * Inside an epoch, holding no lock. */
void memory_limits_settle(struct catalog *catalog, int64_t now);
/* Whether that would do anything. */
bool memory_limits_unsettled(const struct catalog *catalog);
/* Lowers one limit by a step, and returns false if none needs it. Inside an epoch, holding no lock.
 */
bool memory_limits_shrink(struct catalog *catalog, int64_t now);

/* The rest are for the thread that does the upkeep.
 * Several times a second: takes back what the reserve has freed, and checks resident memory. */
void memory_limits_review(struct catalog *catalog);
bool memory_limits_any_soft(const struct catalog *catalog);
/* Soft caches shrink while under a tenth of the machine's memory is available, and may grow again
 * once over a fifth is. */
void memory_limits_review_host(struct catalog *catalog, const struct host_memory *host);
