/* A named cache: the keys of one prefix or pattern, with their settings and counters. Several may
 * share a store. The object lasts as long as the process; its fields change only during a reload,
 * while every worker is paused. */
#pragma once
#include "base/counters.h"
#include "config/config.h"
#include "store/store.h"

/* X(constant, name, kind, help). `stats`, `stats caches` and /metrics all follow from this. */
#define CACHE_COUNTERS(X)                                                                          \
    X(GET_HITS, "get_hits", TOTAL, "Reads answered from memory or flash")                          \
    X(GET_MISSES, "get_misses", TOTAL, "Reads that found no value, loads included")                \
    X(GET_EXPIRED, "get_expired", TOTAL, "Reads that found an expired entry")                      \
    X(CMD_SET, "cmd_set", TOTAL, "Storage commands, cas included")                                 \
    X(TOUCH_HITS, "touch_hits", TOTAL, "Touches that found the key")                               \
    X(TOUCH_MISSES, "touch_misses", TOTAL, "Touches that did not find the key")                    \
    X(DELETE_HITS, "delete_hits", TOTAL, "Deletes that removed an entry")                          \
    X(DELETE_MISSES, "delete_misses", TOTAL, "Deletes that removed nothing")                       \
    X(INCR_HITS, "incr_hits", TOTAL, "Increments that found the key")                              \
    X(INCR_MISSES, "incr_misses", TOTAL, "Increments that did not find the key")                   \
    X(DECR_HITS, "decr_hits", TOTAL, "Decrements that found the key")                              \
    X(DECR_MISSES, "decr_misses", TOTAL, "Decrements that did not find the key")                   \
    X(CAS_HITS, "cas_hits", TOTAL, "Conditional writes that were stored")                          \
    X(CAS_MISSES, "cas_misses", TOTAL, "Conditional writes that did not find the key")             \
    X(CAS_BADVAL, "cas_badval", TOTAL, "Conditional writes that found another version")            \
    X(STORE_TOO_LARGE, "store_too_large", TOTAL, "Writes refused for their size")                  \
    X(STORE_NO_MEMORY, "store_no_memory", TOTAL, "Writes refused for want of memory")              \
    X(TOTAL_ITEMS, "total_items", TOTAL, "Values stored")                                          \
    X(CURR_ITEMS, "curr_items", GAUGE, "Entries held")                                             \
    X(BYTES, "bytes", GAUGE, "Bytes that those entries take")                                      \
    X(REMOVED_EXPLICIT, "removed_explicit", TOTAL, "Entries deleted or flushed")                   \
    X(REMOVED_REPLACED, "removed_replaced", TOTAL, "Entries overwritten")                          \
    X(REMOVED_EXPIRED, "removed_expired", TOTAL, "Entries that expired")                           \
    X(REMOVED_SIZE, "removed_size", TOTAL, "Entries evicted for room")                             \
    X(REMOVED_COLLECTED, "removed_collected", TOTAL, "Soft and weak entries given up")             \
    X(EXPIRED_UNFETCHED, "expired_unfetched", TOTAL, "Entries that expired unread")                \
    X(EVICTED_UNFETCHED, "evicted_unfetched", TOTAL, "Entries evicted unread")                     \
    X(EVICTED_NONZERO, "evicted_nonzero", TOTAL, "Entries evicted that had a lifetime")            \
    X(COMPRESSED_ITEMS, "compressed_items", GAUGE, "Entries in memory that are compressed")        \
    X(COMPRESSED_BYTES, "compressed_bytes", GAUGE, "Bytes that those entries take")                \
    X(COMPRESSION_SAVED, "compression_saved_bytes", GAUGE,                                         \
      "Bytes more that they would take if plain")                                                  \
    X(DICTIONARIES, "dictionaries", GAUGE, "Compression dictionaries in use")                      \
    X(COMPRESSION_INPUT, "compression_input_bytes", TOTAL,                                         \
      "Bytes of new values that it tried to compress")                                             \
    X(COMPRESSION_OUTPUT, "compression_output_bytes", TOTAL,                                       \
      "Bytes that those values were stored in")                                                    \
    X(COMPRESSION_PASSES, "compression_passes", TOTAL, "Background passes that have ended")        \
    X(COMPRESS_TIME_US, "compress_time_us", TOTAL, "Microseconds that compressing took")           \
    X(EXPANSIONS, "expansions", TOTAL, "Compressed values expanded for a request")                 \
    X(EXPAND_TIME_US, "expand_time_us", TOTAL, "Microseconds that those expansions took")          \
    X(TRAININGS, "trainings", TOTAL, "Attempts to learn better dictionaries")                      \
    X(TRAINING_TIME_US, "training_time_us", TOTAL, "Microseconds that those attempts took")        \
    X(FLASH_HITS, "flash_hits", TOTAL, "Reads answered from flash")                                \
    X(FLASH_MISSES, "flash_misses", TOTAL, "Reads whose value could not be had from flash")        \
    X(FLASH_RETURNS, "flash_returns", TOTAL, "Values brought back from flash to memory")           \
    X(FLASH_WAITS, "flash_waits", TOTAL, "Requests that waited for flash to make room")            \
    X(LOAD_SUCCESS, "load_success", TOTAL, "Loads and refreshes that gave a value")                \
    X(LOAD_NOT_FOUND, "load_not_found", TOTAL, "Loads and refreshes that found nothing")           \
    X(LOAD_FAILURE, "load_failure", TOTAL, "Loads and refreshes that failed")                      \
    X(LOAD_COALESCED, "load_coalesced", TOTAL, "Misses that joined a load in flight")              \
    X(LOAD_TIME_US, "load_time_us", TOTAL, "Microseconds that loads and refreshes took")           \
    X(LOAD_WAIT_EXPIRED, "load_wait_expired", TOTAL, "Reads given a miss at load_wait")            \
    X(LOAD_REJECTED, "load_rejected", TOTAL, "Requests stopped by a breaker, queue or back-off")   \
    X(REFRESHES, "refreshes", TOTAL, "Refreshes started")                                          \
    X(STALE_HITS, "stale_hits", TOTAL, "Expired values that stood in for a failed load")           \
    X(NEGATIVE_HITS, "negative_hits", TOTAL, "Misses answered by a remembered not-found")          \
    X(WRITE_SUCCESS, "write_through_success", TOTAL, "Writes and deletes that the upstream took")  \
    X(WRITE_FAILURE, "write_through_failure", TOTAL, "Writes and deletes that failed upstream")    \
    X(FOLLOW_NOTICES, "follow_notices", TOTAL, "Notices heard from the followed source")           \
    X(FOLLOW_BAD_NOTICES, "follow_bad_notices", TOTAL, "Notices that could not be read")           \
    X(FOLLOW_GAPS, "follow_gaps", TOTAL, "Times that notices may have been missed")                \
    X(BREAKER_OPENS, "breaker_opens", TOTAL, "Times that the circuit breaker opened")

enum { LOAD_TIME_BUCKETS = 22 };

enum cache_counter {
#define X(constant, name, kind, help) COUNT_##constant,
    CACHE_COUNTERS(X)
#undef X
        CACHE_COUNTER_NAMES,
    COUNT_LOAD_TIME_BUCKET = CACHE_COUNTER_NAMES, /* the first of the histogram */
    CACHE_COUNTER_SLOTS = COUNT_LOAD_TIME_BUCKET + LOAD_TIME_BUCKETS,
};

extern const struct counter_info cache_counter_info[CACHE_COUNTER_NAMES];
/* Each bucket's upper bound in microseconds. The last is INT64_MAX. */
extern const int64_t cache_load_time_bounds[LOAD_TIME_BUCKETS];

struct follower;
struct cache_compression;
struct source;

struct cache {
    struct store *store; /* NULL once it has left the configuration, like the next two */
    const struct cache_config *config;
    struct source *source;                 /* the loader's, if there is an upstream */
    struct cache_compression *compression; /* NULL unless that setting is on */
    struct counters counters;
    struct text prefix;   /* this and the next are routing.c's, and unused with a pattern */
    struct cache *parent; /* the cache with the longest prefix that begins this one's */
    uint16_t id;

    /* For a cache that follows a source; see catalog/validity.h. */
    _Atomic uint64_t subscribed; /* entries stamped before this count as expired */
    _Atomic uint64_t purged;     /* entries stamped before this are gone */
    _Atomic int64_t heard_at;    /* every change announced before this moment has been applied */
    _Atomic int64_t heard_before_gap; /* `heard_at` as it was when those entries expired */
    struct follower *follower;
    /* Marks its write-throughs to a larder that it follows, whose notices of them need not be
     * applied. It changes when one fails, as that may yet arrive. 0 for any other cache. */
    _Atomic uint64_t writer;

    char name[];
};

static inline void cache_count(const struct cache *cache, enum cache_counter which) {
    counters_add(&cache->counters, which, 1);
}

/* Adds the time since `started`, which clock_microseconds gave. */
void cache_count_time(const struct cache *cache, enum cache_counter which, int64_t started);
/* For a new value that compression was tried on. */
void cache_count_compression(const struct cache *cache, size_t plain_length, size_t stored_length);
/* Takes the two gauges, of one cache or of all. 1 if nothing is compressed. */
static inline double cache_compression_ratio(uint64_t compressed_bytes, uint64_t saved_bytes) {
    return compressed_bytes ? 1 + (double)saved_bytes / (double)compressed_bytes : 1;
}
void cache_count_load_time(const struct cache *cache, int64_t microseconds);
/* Interpolated within a bucket, since the last reset; 0 if there has been no load. */
uint64_t cache_load_time_percentile(const struct cache *cache, unsigned percent);
void cache_count_change(const struct cache *cache, const struct entry *entry,
                        enum entry_change change);

/* Of entries and bytes, before they are counted again. */
void cache_zero_gauges(const struct cache *cache);

/* Gives a value written at `now` the lifetimes that the cache's settings call for. */
static inline void cache_set_lifetimes(const struct cache *cache, struct entry *entry,
                                       int64_t now) {
    const struct cache_config *config = cache->config;
    entry->cutoff = config->expire_after_write ? clock_after(now, config->expire_after_write) : 0;
    entry->idle = (uint32_t)config->expire_after_access;
    entry->grace = (uint32_t)config->stale_if_error;
    entry->written = config->refresh_after_write ? now : 0;
}

/* Whether a value is within -I, which counts memcached's item header so as to mean the same. */
static inline bool cache_fits(const struct config *config, size_t key_length, size_t value_length,
                              uint32_t flags) {
    size_t header = 51 + (config->cas_enabled ? sizeof(uint64_t) : 0) + (flags ? sizeof flags : 0);
    return header + key_length + value_length <= config->max_item_size;
}
