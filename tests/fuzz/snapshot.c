/* Any bytes as a snapshot, given a right checksum so that the fuzzer gets past it. */
#include <stdlib.h>

#include "catalog/reconfigure.h"
#include "catalog/snapshot.h"
#include "catalog/upkeep.h"
#include "fuzz.h"
#include "memory/reserve.h"
#include "validator.h"

enum { NOW = 1000000 };

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static struct config *config;
    if (!config)
        config =
            fuzz_config("[server]\nthreads = 1\nmemory = 4m\n[cache few]\nprefix = l\nmax_items = "
                        "1\nrefresh_after_write = 1m\nupstream = http://127.0.0.1/{key}\n");
    uint64_t checksum = XXH3_64bits(data, size);
    char *bytes = malloc(size + sizeof checksum);
    memcpy(mempcpy(bytes, data, size), &checksum, sizeof checksum);
    FILE *stream = fmemopen(bytes, size + sizeof checksum, "r");
    struct error error = {""};
    struct catalog *catalog = catalog_create(config, NOW, &error);
    struct snapshot snapshot = {
        .now = NOW, .wall = 1800000000000, .boot_id = "b", .flush_at = CLOCK_NEVER};
    if (!snapshot_read(&snapshot, catalog, stream, &error))
        INVARIANT(error.text[0] && !catalog_usage(catalog, NOW).items);
    while (catalog_upkeep(catalog, NOW + 5000)) {
    }
    epoch_enter();
    for (size_t i = 0; i < catalog->store_count; i++)
        INVARIANT(!validate_store(catalog->stores[i].store));
    epoch_leave();
    catalog_destroy(catalog);
    INVARIANT(!reserve_used());
    fclose(stream);
    free(bytes);
    return 0;
}
