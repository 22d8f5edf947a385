/* Arranges a catalog's caches and stores as a configuration asks. All that can fail is done first,
 * on the side; then the new arrangement replaces the old, and entries follow their prefixes. */
#pragma once
#include "catalog/catalog.h"

/* NULL with the cause on failure. Both of these retain `config`. */
struct catalog *catalog_create(struct config *config, int64_t now, struct error *error);
/* Moves entries whose prefix now leads elsewhere. On failure nothing has changed. */
bool catalog_configure(struct catalog *catalog, struct config *config, int64_t now,
                       struct error *error);
