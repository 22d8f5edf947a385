/* Turns entries into stubs and back, and removes stubs whose values are gone. Each change is made
 * under the segment's lock, and only if the entry still has the value in question; so a write or a
 * delete beats any read or write of flash that was under way. */
#pragma once
#include "catalog/catalog.h"

/* What the files need of their owner. */
struct flash_owner flash_stubs_owner(struct catalog *catalog);
/* Takes a step of the sweep for stubs that have lost their values, or whose cache has been given
 * `flash = no`. Returns false if none is going on. Main thread, inside an epoch. */
bool flash_stubs_sweep(struct catalog *catalog, int64_t now);

/* These three are for any thread, inside an epoch. `stub` is the value that was to be read.
 * After a read that failed: evicts the entry. */
void flash_stubs_drop(struct catalog *catalog, struct text key, const struct value *stub,
                      int64_t now);
/* After a read for a client: notes it, and returns whether the value is read often. */
bool flash_stubs_note_read(struct catalog *catalog, const struct value *stub);
/* Puts the value back in memory. */
void flash_stubs_bring_back(struct catalog *catalog, struct text key, const struct value *stub,
                            struct blob *bytes, int64_t now);

/* The value that a stub stands for, given its stored bytes. It holds no reference of its own. */
static inline struct value flash_stubs_value(const struct value *stub, struct blob *bytes) {
    return (struct value){.stored = {bytes->data, bytes->length},
                          .blob = bytes,
                          .length = stub->length,
                          .dictionary = stub->dictionary};
}
