/* A *codebook* is what a cache compresses with: a dictionary for each kind of value (kinds.h) that
 * was found in one sample. It never changes, so any thread may use it. */
#pragma once
#include "codec/dictionary.h"
#include "codec/kinds.h"
#include "memory/epoch.h"

struct codebook {
    struct retired retired;
    _Atomic uint32_t references;
    uint16_t dictionaries[KINDS_MOST];
    struct frame_compressor *compressors[KINDS_MOST];
    struct kinds kinds;
};

/* A frame, and the number of the dictionary that it needs; 0 if there is no frame. */
struct compressed {
    struct text frame;
    uint16_t dictionary;
};

/* Trains one dictionary, or with `several` one for each kind. Part of the sample is left out, for
 * codebook_judge. The result has one reference; it is NULL if memory or numbers have run out. */
struct codebook *codebook_train(const struct sample *sample, bool several, uint16_t owner);
/* For one who has a reference already, or has locked the place that holds one. */
void codebook_retain(struct codebook *codebook);
/* The last release frees it once every reader has left its epoch. Accepts NULL. */
void codebook_release(struct codebook *codebook);

/* `room` has FRAME_ROOM bytes. The frame may be longer than the value. */
struct compressed codebook_compress(const struct codebook *codebook, struct text plain, char *room);
/* Whether a frame saves enough to be worth expanding at each read. */
static inline bool codebook_pays(size_t frame_length, size_t plain_length) {
    const size_t bookkeeping = 4; /* an entry's bytes for the dictionary and the plain length */
    return frame_length + bookkeeping <= plain_length - plain_length / 8;
}
/* The share of their size that the values left out of training take with this codebook. */
double codebook_judge(const struct codebook *codebook, const struct sample *sample);
/* The memory that it takes, with its dictionaries. */
size_t codebook_footprint(const struct codebook *codebook);
bool codebook_has(const struct codebook *codebook, uint16_t dictionary);
