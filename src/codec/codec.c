#include "codec/codec.h"

#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#define WORTH_CHANGING 1.05
/* In less memory, several dictionaries would take more than they gain. */
#define SEVERAL_MEMORY_LEAST (12 * MIB)

struct codec {
    struct codebook *_Atomic codebook;
    _Atomic enum codec_state state;
    _Atomic bool wants_values;
    uint16_t owner;

    pthread_mutex_t lock; /* guards changes to the above, and the next three */
    struct sample *sample;
    bool forgotten; /* since this lesson began */
    struct codec_history history;

    /* These belong to the thread that starts the lessons. */
    uint64_t memory;
    pthread_t trainer;
    bool has_trainer;
};

struct codec *codec_create(uint16_t owner) {
    struct codec *codec = malloc(sizeof *codec);
    if (codec)
        *codec = (struct codec){.owner = owner, .lock = PTHREAD_MUTEX_INITIALIZER};
    return codec;
}

void codec_destroy(struct codec *codec) {
    if (!codec)
        return;
    if (codec->has_trainer)
        pthread_join(codec->trainer, NULL);
    codec_forget(codec);
    free(codec);
}

const struct codebook *codec_codebook(const struct codec *codec) {
    return LOAD_ACQUIRE(&codec->codebook);
}

bool codec_is_promising(struct text value) {
    return value.length >= CODEC_VALUE_LEAST && value.length <= CODEC_VALUE_MOST &&
           !kinds_looks_random(value);
}

/* Under the lock. */
static void end_lesson(struct codec *codec) {
    sample_destroy(codec->sample);
    codec->sample = NULL;
    codec->wants_values = false;
    codec->state = CODEC_IDLE;
}

void codec_forget(struct codec *codec) {
    pthread_mutex_lock(&codec->lock);
    codebook_release(atomic_exchange(&codec->codebook, NULL));
    codec->forgotten = true;
    if (codec->state == CODEC_SAMPLING)
        end_lesson(codec);
    pthread_mutex_unlock(&codec->lock);
}

/* This must not wait for the trainer. Before that thread ends it frees what it has retired, and for
 * that it waits until every thread, the caller included, has left its epoch. */
enum codec_state codec_state(struct codec *codec) {
    if (codec->has_trainer && pthread_tryjoin_np(codec->trainer, NULL) != 0)
        return CODEC_TRAINING;
    codec->has_trainer = false;
    return codec->state;
}

void codec_start_sampling(struct codec *codec, size_t bytes) {
    INVARIANT(codec->state == CODEC_IDLE && !codec->has_trainer);
    struct sample *sample = sample_create(bytes);
    if (!sample)
        return;
    pthread_mutex_lock(&codec->lock);
    codec->sample = sample;
    codec->forgotten = false;
    codec->wants_values = true;
    codec->state = CODEC_SAMPLING;
    pthread_mutex_unlock(&codec->lock);
}

bool codec_wants_values(const struct codec *codec) {
    return LOAD_RELAXED(&codec->wants_values);
}

void codec_offer(struct codec *codec, struct text value) {
    pthread_mutex_lock(&codec->lock);
    if (codec->wants_values) {
        sample_add(codec->sample, value);
        codec->wants_values = sample_percent_full(codec->sample) < 100;
    }
    pthread_mutex_unlock(&codec->lock);
}

unsigned codec_percent_sampled(struct codec *codec) {
    pthread_mutex_lock(&codec->lock);
    unsigned percent = codec->sample ? sample_percent_full(codec->sample) : 0;
    pthread_mutex_unlock(&codec->lock);
    return percent;
}

/* The plain bytes that the memory would hold with a codebook, or with none. */
static double capacity_with(const struct codec *codec, const struct codebook *codebook) {
    if (!codebook)
        return (double)codec->memory;
    double left = (double)codec->memory - (double)codebook_footprint(codebook);
    return left / codebook_judge(codebook, codec->sample);
}

static double capacity_at_present(struct codec *codec) {
    pthread_mutex_lock(&codec->lock);
    struct codebook *present = codec->codebook;
    if (present)
        codebook_retain(present);
    pthread_mutex_unlock(&codec->lock);
    double capacity = capacity_with(codec, present);
    codebook_release(present);
    return capacity;
}

/* NULL if neither candidate is worth a change. */
static struct codebook *find_better_codebook(struct codec *codec) {
    if (codec->memory == CODEC_ANY_MEMORY)
        return codebook_train(codec->sample, true, codec->owner);
    struct codebook *best = NULL;
    double to_beat = capacity_at_present(codec) * WORTH_CHANGING;
    unsigned candidates = codec->memory < SEVERAL_MEMORY_LEAST ? 1 : 2;
    for (unsigned tried = 0; tried < candidates; tried++) {
        struct codebook *candidate = codebook_train(codec->sample, tried > 0, codec->owner);
        double capacity = candidate ? capacity_with(codec, candidate) : to_beat;
        if (capacity > to_beat) {
            codebook_release(best);
            best = candidate;
            to_beat = capacity;
        } else {
            codebook_release(candidate);
        }
    }
    return best;
}

static uint64_t microseconds_of_this_thread(void) {
    struct timespec used;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
    return (uint64_t)(used.tv_sec * 1000000 + used.tv_nsec / 1000);
}

static void *train(void *argument) {
    struct codec *codec = argument;
    struct codebook *better = find_better_codebook(codec);
    double share = better ? codebook_judge(better, codec->sample) : 0;
    pthread_mutex_lock(&codec->lock);
    if (better && !codec->forgotten) {
        codebook_release(atomic_exchange(&codec->codebook, better));
        codec->history.codebooks++;
        codec->history.share = share;
    } else {
        codebook_release(better);
    }
    codec->history.trainings++;
    codec->history.microseconds += microseconds_of_this_thread();
    end_lesson(codec);
    pthread_mutex_unlock(&codec->lock);
    return NULL;
}

/* Signals are for the main thread, so the trainer starts with all of them blocked. */
static bool start_trainer(struct codec *codec) {
    sigset_t all;
    sigset_t before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    codec->has_trainer = pthread_create(&codec->trainer, NULL, train, codec) == 0;
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return codec->has_trainer;
}

void codec_start_training(struct codec *codec, uint64_t memory) {
    pthread_mutex_lock(&codec->lock);
    if (codec->state == CODEC_SAMPLING) {
        codec->wants_values = false;
        codec->memory = memory;
        codec->state = CODEC_TRAINING;
        if (!memory || !codec->sample->count || !start_trainer(codec))
            end_lesson(codec);
    }
    pthread_mutex_unlock(&codec->lock);
}

struct codec_history codec_history(struct codec *codec) {
    pthread_mutex_lock(&codec->lock);
    struct codec_history history = codec->history;
    pthread_mutex_unlock(&codec->lock);
    return history;
}
