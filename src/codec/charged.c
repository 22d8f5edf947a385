#include "codec/charged.h"

#include <stdlib.h>

#include "memory/allocator.h"
#include "memory/reserve.h"

struct allocation {
    size_t footprint;
    _Alignas(max_align_t) char bytes[];
};

void *charged_allocate(size_t size) {
    struct allocation *allocation = malloc(sizeof *allocation + size);
    if (!allocation)
        return NULL;
    allocation->footprint = allocator_footprint(sizeof *allocation + size);
    reserve_charge_standing(allocation->footprint);
    allocator_note_growth(allocation->footprint);
    return allocation->bytes;
}

void charged_free(void *memory) {
    if (!memory)
        return;
    struct allocation *allocation = CONTAINER_OF(memory, struct allocation, bytes);
    reserve_release_standing(allocation->footprint);
    free(allocation);
}
