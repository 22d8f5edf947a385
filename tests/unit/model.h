/* Runs a string of bytes as operations on a real store and on a plain array, and compares them.
 * The store's removal events tell the model what was evicted, so the two must agree exactly. */
#pragma once
#include "base/common.h"

/* What a run exercised, so that a test can tell that it was not idle. */
struct model_tally {
    uint64_t hits, evictions, expiries, refusals, cleaned_blocks;
    /* Evictions checked against min_age, and those of young entries when no other was left. */
    uint64_t evictions_under_min_age, young_evictions;
};

/* The first bytes choose the store's settings. Adds to `tally`, and returns the first
 * disagreement or broken invariant, or NULL. */
const char *model_run(const uint8_t *program, size_t length, struct model_tally *tally);

/* A random program. Seeds below MODEL_SETTINGS cover the different settings. */
enum { MODEL_SETTINGS = 54 };
const char *model_run_seeded(unsigned seed, struct model_tally *tally);
