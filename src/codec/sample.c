#include "codec/sample.h"

#include "base/hash.h"
#include "codec/charged.h"

/* There is a place in `starts` for every so many bytes. */
enum { BYTES_PER_VALUE = 64 };

struct sample *sample_create(size_t capacity) {
    unsigned count_most = (unsigned)(capacity / BYTES_PER_VALUE);
    size_t head = sizeof(struct sample) + (count_most + 1) * sizeof(uint32_t);
    struct sample *sample = charged_allocate(head + capacity);
    if (!sample)
        return NULL;
    *sample = (struct sample){
        .capacity = capacity, .count_most = count_most, .bytes = (char *)sample + head};
    sample->starts[0] = 0;
    return sample;
}

void sample_destroy(struct sample *sample) {
    charged_free(sample);
}

/* The start of a long value may be unlike the rest, so pieces come from all over. */
static struct text piece_of(struct text value, size_t length, unsigned seed) {
    size_t start = hash_remix(seed) % (value.length / length) * length;
    return (struct text){value.data + start, length};
}

void sample_add(struct sample *sample, struct text value) {
    size_t room = min_u64(sample->capacity - sample->used, SAMPLE_VALUE_MOST);
    if (!room || sample->count == sample->count_most)
        return;
    if (value.length > room)
        value = piece_of(value, room, sample->count);
    text_put(sample->bytes + sample->used, value);
    sample->used += value.length;
    sample->starts[++sample->count] = (uint32_t)sample->used;
}

unsigned sample_percent_full(const struct sample *sample) {
    return (unsigned)max_u64(sample->used * 100 / sample->capacity,
                             (uint64_t)sample->count * 100 / sample->count_most);
}
