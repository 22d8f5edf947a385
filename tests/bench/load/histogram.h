/* Counts durations to within 1%. A zeroed histogram is empty. */
#pragma once
#include "base/common.h"

enum { HISTOGRAM_STEP_BITS = 7 };

struct histogram {
    uint64_t total;
    uint64_t longest;
    uint64_t buckets[64 << HISTOGRAM_STEP_BITS];
};

void histogram_add(struct histogram *histogram, uint64_t duration, uint64_t times);
/* The duration that this share of the samples does not exceed. */
uint64_t histogram_quantile(const struct histogram *histogram, double share);
