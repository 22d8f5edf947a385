/* One cache's compression: its codebook, and the *lessons* in which it learns a better one.
 *
 *     idle ── codec_start_sampling ──► sampling ── codec_start_training ──► training ──► idle
 *
 * Training has a thread of its own. It tries a codebook of one dictionary and one of several, and
 * judges them and the present one on values that were left out of training. A new codebook takes
 * over only if 5% more values would fit with it, in the memory that its own size leaves.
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
/* Outside an epoch, as it waits for a training to end. No other thread may be using it. Accepts
 * NULL. */
void codec_destroy(struct codec *codec);

/* NULL if it has none. The codebook is good until epoch_leave. */
const struct codebook *codec_codebook(const struct codec *codec);
/* Whether a value's length and looks give hope that it will shrink. */
bool codec_is_promising(struct text value);
/* Drops the codebook and the sample, and whatever a training that has begun would give. */
void codec_forget(struct codec *codec);

/* For the thread that starts the lessons. */
enum codec_state codec_state(struct codec *codec);
/* For an idle codec. It stays idle if the allocator refuses. */
void codec_start_sampling(struct codec *codec, size_t bytes);
/* Whether a sample is being taken, and has room. */
bool codec_wants_values(const struct codec *codec);
/* Copies a value into that sample. */
void codec_offer(struct codec *codec, struct text value);
unsigned codec_percent_sampled(struct codec *codec);
/* Ends the sampling. `memory` is what the values and the codebook would share; with 0 there is no
 * training. With CODEC_ANY_MEMORY, which is for tests, a new codebook takes over however bad it is.
 */
void codec_start_training(struct codec *codec, uint64_t memory);
#define CODEC_ANY_MEMORY UINT64_MAX

struct codec_history {
    uint64_t trainings;    /* that have ended */
    uint64_t codebooks;    /* that have taken over */
    uint64_t microseconds; /* of processor time, in training */
    double share;          /* codebook_judge's verdict on the last to take over */
};
struct codec_history codec_history(struct codec *codec);
