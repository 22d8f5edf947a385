#include "batch.h"

#include "../common/tool.h"

#include <stdlib.h>

char *bytes_reserve(struct bytes *bytes, size_t size) {
    if (bytes->start == bytes->end)
        bytes->start = bytes->end = 0;
    if (LIKELY(bytes->capacity - bytes->end >= size))
        return bytes->data + bytes->end;
    if (bytes->start) {
        memmove(bytes->data, bytes->data + bytes->start, bytes->end - bytes->start);
        bytes->end -= bytes->start;
        bytes->start = 0;
    }
    if (bytes->capacity - bytes->end < size) {
        bytes->capacity = max_u64(2 * bytes->capacity, bytes->end + size);
        bytes->data = tool_resize(bytes->data, bytes->capacity, 1);
    }
    return bytes->data + bytes->end;
}

struct step *batch_expect(struct batch *batch, enum reply reply) {
    if (UNLIKELY(batch->step_count == batch->step_capacity)) {
        batch->step_capacity = 2 * batch->step_capacity + 2;
        batch->steps = tool_resize(batch->steps, batch->step_capacity, sizeof *batch->steps);
    }
    struct step *step = &batch->steps[batch->step_count++];
    *step = (struct step){.reply = reply};
    return step;
}

void batch_free(struct batch *batch) {
    free(batch->output.data);
    free(batch->steps);
}
