#include "command/prefetch.h"

enum { STEPS_AHEAD = 4 };

static void prefetch_rest(const struct step *step) {
    if (step->request.operation == OP_GET)
        store_prefetch_for_read(&step->probe);
    else
        store_prefetch_for_write(&step->probe);
}

size_t prefetch_batch(struct step *steps, size_t count) {
    if (count < 2)
        return 0;
    /* Only the last request of a batch can be without a key. */
    if (!request_names_key(&steps[count - 1].request))
        count--;
    for (size_t i = 0; i < count; i++)
        store_prefetch_bucket(&steps[i].probe);
    for (size_t i = 0; i < count; i++)
        store_find_hint(&steps[i].probe);
    for (size_t i = 0; i < count; i++)
        store_prefetch_item(&steps[i].probe);
    for (size_t i = 0; i < count && i < STEPS_AHEAD; i++)
        prefetch_rest(&steps[i]);
    return count;
}

void prefetch_ahead(const struct step *steps, size_t count, size_t next) {
    if (next + STEPS_AHEAD < count)
        prefetch_rest(&steps[next + STEPS_AHEAD]);
}
