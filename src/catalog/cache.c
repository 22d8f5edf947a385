#include "catalog/cache.h"

#include "codec/dictionary.h"

const struct counter_info cache_counter_info[CACHE_COUNTER_NAMES] = {
#define X(constant, name, kind, help) {name, COUNTER_##kind, help},
    CACHE_COUNTERS(X)
#undef X
};

const int64_t cache_load_time_bounds[LOAD_TIME_BUCKETS] = {
    100,     250,     500,     1000,     2500,     5000,      10000,  17500,
    25000,   50000,   75000,   100000,   175000,   250000,    500000, 750000,
    1000000, 2500000, 5000000, 10000000, 30000000, INT64_MAX,
};

void cache_count_time(const struct cache *cache, enum cache_counter which, int64_t started) {
    counters_add(&cache->counters, which, (uint64_t)(clock_microseconds() - started));
}

void cache_count_compression(const struct cache *cache, size_t plain_length, size_t stored_length) {
    counters_add(&cache->counters, COUNT_COMPRESSION_INPUT, plain_length);
    counters_add(&cache->counters, COUNT_COMPRESSION_OUTPUT, stored_length);
}

void cache_count_load_time(const struct cache *cache, int64_t microseconds) {
    unsigned bucket = 0;
    while (microseconds > cache_load_time_bounds[bucket])
        bucket++;
    counters_add(&cache->counters, COUNT_LOAD_TIME_BUCKET + bucket, 1);
    counters_add(&cache->counters, COUNT_LOAD_TIME_US, (uint64_t)microseconds);
}

uint64_t cache_load_time_percentile(const struct cache *cache, unsigned percent) {
    double counts[LOAD_TIME_BUCKETS];
    double rank = 0;
    for (unsigned i = 0; i < LOAD_TIME_BUCKETS; i++) {
        counts[i] = (double)counters_since_reset(&cache->counters, COUNT_LOAD_TIME_BUCKET + i);
        rank += counts[i] * percent / 100;
    }
    if (rank == 0)
        return 0;
    int64_t low = 0;
    for (unsigned i = 0; i < LOAD_TIME_BUCKETS - 1; low = cache_load_time_bounds[i++]) {
        if (rank <= counts[i])
            return (uint64_t)((double)low +
                              (double)(cache_load_time_bounds[i] - low) * rank / counts[i]);
        rank -= counts[i];
    }
    return (uint64_t)low;
}

_Static_assert(COUNT_REMOVED_COLLECTED - COUNT_REMOVED_EXPLICIT == REMOVED_COLLECTED,
               "the counters are in the order of the causes");

/* An entry holds a reference to its dictionary for as long as it is in a store. */
__attribute__((noinline)) static void
count_compressed(const struct cache *cache, const struct entry *entry, enum entry_change change) {
    if (change == ENTRY_ADDED)
        dictionary_retain(entry->value.dictionary);
    else if (change != ENTRY_RECOUNTED)
        dictionary_release(entry->value.dictionary);
    if (entry->uncounted || entry->value.on_flash)
        return;
    uint64_t sign = change >= ENTRY_ADDED ? 1 : (uint64_t)-1;
    uint64_t saved = max_u64(entry_plain_size(entry), entry->size) - entry->size;
    counters_add(&cache->counters, COUNT_COMPRESSED_ITEMS, sign);
    counters_add(&cache->counters, COUNT_COMPRESSED_BYTES, sign * entry->size);
    counters_add(&cache->counters, COUNT_COMPRESSION_SAVED, sign * saved);
}

void cache_count_change(const struct cache *cache, const struct entry *entry,
                        enum entry_change change) {
    if (UNLIKELY(entry->value.dictionary != VALUE_PLAIN))
        count_compressed(cache, entry, change);
    if (LIKELY(!entry->uncounted)) {
        uint64_t sign = change >= ENTRY_ADDED ? 1 : (uint64_t)-1;
        counters_add(&cache->counters, COUNT_CURR_ITEMS, sign);
        counters_add(&cache->counters, COUNT_BYTES, sign * entry->size);
    }
    if (change >= REMOVED_QUIETLY)
        return;
    counters_add(&cache->counters, COUNT_REMOVED_EXPLICIT + change, 1);
    if (change == REMOVED_EXPIRED && !entry->fetched)
        cache_count(cache, COUNT_EXPIRED_UNFETCHED);
    if (change == REMOVED_SIZE && !entry->fetched)
        cache_count(cache, COUNT_EVICTED_UNFETCHED);
    if (change == REMOVED_SIZE && entry_expiry(entry) != CLOCK_NEVER)
        cache_count(cache, COUNT_EVICTED_NONZERO);
}

void cache_zero_gauges(const struct cache *cache) {
    static const enum cache_counter gauges[] = {COUNT_CURR_ITEMS, COUNT_BYTES,
                                                COUNT_COMPRESSED_ITEMS, COUNT_COMPRESSED_BYTES,
                                                COUNT_COMPRESSION_SAVED};
    for (size_t i = 0; i < COUNT_OF(gauges); i++)
        counters_add(&cache->counters, gauges[i],
                     -counters_since_start(&cache->counters, gauges[i]));
}
