/* One cache's compression: its codebook, and the *lessons* in which it learns a better one.
 *
 *     idle ── codec_start_sampling ──► sampling ── codec_start_training ──► training ──► idle
 *
 * Training has a thread of its own. It tries a codebook of one dictionary and one of several, and
 * judges them and the present one on values that were left out of training. A new codebook takes
 * over only if it would save more memory than the present one, its own size included.
 *
 * One thread starts the lessons. Any may compress, offer values and forget. */
#pragma once
#include "codec/codebook.h"

#define CODEC_VALUE_LEAST 24 /* a shorter value has too little to save */
/* A longer value stays plain, since expanding it would hold up a worker for over a millisecond. */
#define CODEC_VALUE_MOST MIB

enum codec_state { CODEC_IDLE, CODEC_SAMPLING, CODEC_TRAINING };

struct codec;

/* `owner` is given to its dictionaries. NULL when the allocator refuses. */
struct codec *codec_create(uint16_t owner);
/* Waits for a training to end. No other thread may be using it. Accepts NULL. */
void codec_destroy(struct codec *codec);

/* NULL if it has none. The codebook is good until epoch_leave. */
const struct codebook *codec_codebook(const struct codec *codec);
/* Whether a value's length and looks give hope that it will shrink. */
bool codec_is_promising(struct text value);
/* Drops the codebook and the sample, and whatever a training that has begun would give. */
void codec_forget(struct codec *codec);

enum codec_state codec_state(const struct codec *codec);
/* For an idle codec. It stays idle if the allocator refuses. */
void codec_start_sampling(struct codec *codec, size_t bytes);
/* Copies a value into the sample, if one is being taken. */
void codec_offer(struct codec *codec, struct text value);
unsigned codec_percent_sampled(struct codec *codec);
/* Ends the sampling. `stake` is the plain size of the values that a codebook would be used on.
 * With CODEC_ANY_STAKE, which is for tests, a new codebook takes over however bad it is. */
void codec_start_training(struct codec *codec, uint64_t stake);
#define CODEC_ANY_STAKE UINT64_MAX

struct codec_history {
    uint64_t trainings;    /* that have ended */
    uint64_t codebooks;    /* that have taken over */
    uint64_t microseconds; /* of processor time, in training */
};
struct codec_history codec_history(struct codec *codec);
