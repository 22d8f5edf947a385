#include "histogram.h"

enum { STEPS = 1 << HISTOGRAM_STEP_BITS };

/* Each power of two is cut into STEPS equal buckets. */
static size_t bucket_of(uint64_t duration) {
    size_t shift = (size_t)(63 - HISTOGRAM_STEP_BITS - __builtin_clzll(duration | STEPS));
    return shift * STEPS + (duration >> shift);
}

static uint64_t top_of(size_t bucket) {
    size_t shift = bucket < STEPS ? 0 : bucket / STEPS - 1;
    return ((bucket - shift * STEPS + 1) << shift) - 1;
}

void histogram_add(struct histogram *histogram, uint64_t duration, uint64_t times) {
    if (!times)
        return;
    histogram->buckets[bucket_of(duration)] += times;
    histogram->total += times;
    histogram->longest = max_u64(histogram->longest, duration);
}

uint64_t histogram_quantile(const struct histogram *histogram, double share) {
    size_t bucket = 0;
    uint64_t seen = histogram->buckets[0];
    while ((double)seen < share * (double)histogram->total)
        seen += histogram->buckets[++bucket];
    return min_u64(top_of(bucket), histogram->longest);
}
