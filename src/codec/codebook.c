#include "codec/codebook.h"

#include "codec/charged.h"

enum {
    LEFT_OUT_EVERY = 7, /* a prime, so that kinds that take turns are all among those left out */
    CONTENT_LEAST = 256,
    CONTENT_SHARE = 3, /* a dictionary is at most one part in so many of its values */
};

/* The values of one kind, in the form that frame_train takes, and room for its result. */
struct workbench {
    char content[DICTIONARY_SIZE_MOST];
    char *values;
    size_t used;
    unsigned count;
    size_t lengths[];
};

static bool is_left_out(unsigned index) {
    return index % LEFT_OUT_EVERY == 0;
}

static struct workbench *create_workbench(const struct sample *sample) {
    size_t head = sizeof(struct workbench) + sample->count * sizeof(size_t);
    struct workbench *bench = charged_allocate(head + sample->used);
    if (bench)
        bench->values = (char *)bench + head;
    return bench;
}

static void gather(struct workbench *bench, const struct sample *sample, const struct kinds *kinds,
                   unsigned kind) {
    bench->used = 0;
    bench->count = 0;
    for (unsigned i = 0; i < sample->count; i++) {
        struct text value = sample_value(sample, i);
        if (is_left_out(i) || kinds_classify(kinds, value) != kind)
            continue;
        text_put(bench->values + bench->used, value);
        bench->used += value.length;
        bench->lengths[bench->count++] = value.length;
    }
}

static struct text make_content(struct workbench *bench) {
    size_t capacity = max_u64(bench->used / CONTENT_SHARE, CONTENT_LEAST);
    capacity = min_u64(capacity, sizeof bench->content);
    size_t length =
        frame_train(bench->content, capacity, bench->values, bench->lengths, bench->count);
    if (length)
        return (struct text){bench->content, length};
    /* Any bytes can serve as a dictionary, unless they start as a trained one does. */
    const size_t zeros = 8;
    length = min_u64(bench->used, capacity - zeros);
    memset(bench->content, 0, zeros);
    memcpy(bench->content + zeros, bench->values, length);
    return (struct text){bench->content, zeros + length};
}

static bool add_dictionary(struct codebook *codebook, unsigned kind, struct text content,
                           uint16_t owner) {
    uint16_t number = dictionary_create(content, owner);
    if (!number)
        return false;
    codebook->dictionaries[kind] = number;
    codebook->compressors[kind] = frame_compressor_create(dictionary_content(number));
    return codebook->compressors[kind] != NULL;
}

static void destroy(struct codebook *codebook) {
    for (unsigned kind = 0; kind < KINDS_MOST; kind++) {
        frame_compressor_destroy(codebook->compressors[kind]);
        if (codebook->dictionaries[kind])
            dictionary_release(codebook->dictionaries[kind]);
    }
    charged_free(codebook);
}

struct codebook *codebook_train(const struct sample *sample, bool several, uint16_t owner) {
    struct codebook *codebook = charged_allocate(sizeof *codebook);
    if (!codebook)
        return NULL;
    *codebook = (struct codebook){.references = 1, .kinds.count = 1};
    if (several)
        kinds_find(&codebook->kinds, sample);
    struct workbench *bench = create_workbench(sample);
    bool complete = bench != NULL;
    for (unsigned kind = 0; complete && kind < codebook->kinds.count; kind++) {
        gather(bench, sample, &codebook->kinds, kind);
        complete = add_dictionary(codebook, kind, make_content(bench), owner);
    }
    charged_free(bench);
    if (complete)
        return codebook;
    destroy(codebook);
    return NULL;
}

void codebook_retain(struct codebook *codebook) {
    codebook->references++;
}

static void dispose(struct retired *retired) {
    destroy(CONTAINER_OF(retired, struct codebook, retired));
}

void codebook_release(struct codebook *codebook) {
    if (codebook && atomic_fetch_sub(&codebook->references, 1) == 1)
        epoch_retire(&codebook->retired, codebook_footprint(codebook), dispose);
}

struct compressed codebook_compress(const struct codebook *codebook, struct text plain,
                                    char *room) {
    unsigned kind = kinds_classify(&codebook->kinds, plain);
    struct text frame = frame_compress(codebook->compressors[kind], plain, room);
    return (struct compressed){frame, frame.data ? codebook->dictionaries[kind] : 0};
}

double codebook_judge(const struct codebook *codebook, const struct sample *sample) {
    char room[FRAME_ROOM(SAMPLE_VALUE_MOST)];
    size_t before = 0;
    size_t after = 0;
    for (unsigned i = 0; i < sample->count; i++) {
        if (!is_left_out(i))
            continue;
        struct text value = sample_value(sample, i);
        struct compressed result = codebook_compress(codebook, value, room);
        bool pays = result.dictionary && codebook_pays(result.frame.length, value.length);
        before += value.length;
        after += pays ? result.frame.length : value.length;
    }
    return before ? (double)after / (double)before : 1;
}

size_t codebook_footprint(const struct codebook *codebook) {
    size_t bytes = sizeof *codebook;
    for (unsigned kind = 0; kind < codebook->kinds.count; kind++) {
        uint16_t number = codebook->dictionaries[kind];
        bytes += dictionary_content(number).length;
        bytes += frame_footprint(codebook->compressors[kind], dictionary_expander(number));
    }
    return bytes;
}

bool codebook_has(const struct codebook *codebook, uint16_t dictionary) {
    for (unsigned kind = 0; kind < codebook->kinds.count; kind++)
        if (codebook->dictionaries[kind] == dictionary)
            return true;
    return false;
}
