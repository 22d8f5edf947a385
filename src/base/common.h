/* Definitions that every module uses. */
#pragma once
#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define LARDER_VERSION "0.1.0"
/* What `version` answers: several clients fail on anything but three plain numbers. */
#define MEMCACHED_VERSION "1.6.45"

#define KIB ((size_t)1 << 10)
#define MIB ((size_t)1 << 20)
#define GIB ((size_t)1 << 30)
#define CACHE_LINE 64
#define KEY_MAX 250
#define VALIDATOR_MAX 255

#define COUNT_OF(array) (sizeof(array) / sizeof((array)[0]))
#define CONTAINER_OF(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))
#define LIKELY(condition) __builtin_expect(!!(condition), 1)
#define UNLIKELY(condition) __builtin_expect(!!(condition), 0)
#define PRINTF_LIKE(string, first) __attribute__((format(printf, string, first)))
/* For the few functions of every request: all that they call is inlined, unless it says noinline.
 */
#define FLATTEN __attribute__((flatten))
#define UNUSED __attribute__((unused))

#define LOAD_RELAXED(pointer) atomic_load_explicit(pointer, memory_order_relaxed)
#define LOAD_ACQUIRE(pointer) atomic_load_explicit(pointer, memory_order_acquire)
#define STORE_RELAXED(pointer, value) atomic_store_explicit(pointer, value, memory_order_relaxed)
#define STORE_RELEASE(pointer, value) atomic_store_explicit(pointer, value, memory_order_release)

/* Checks one of our own invariants, in production too. Never for input. */
#define INVARIANT(condition)                                                                       \
    (LIKELY(condition) ? (void)0 : invariant_failed(#condition, __FILE__, __LINE__))
_Noreturn void invariant_failed(const char *condition, const char *file, int line);

static inline uint64_t min_u64(uint64_t a, uint64_t b) {
    return a < b ? a : b;
}
static inline uint64_t max_u64(uint64_t a, uint64_t b) {
    return a > b ? a : b;
}
static inline int64_t min_i64(int64_t a, int64_t b) {
    return a < b ? a : b;
}
static inline int64_t max_i64(int64_t a, int64_t b) {
    return a > b ? a : b;
}

/* These start fetching a line into the processor's cache. GCC takes a function that only prefetches
 * for one that does nothing, and drops the calls to it. The empty statement prevents that. */
static inline void prefetch(const void *address) {
    __builtin_prefetch(address);
    __asm__ volatile("");
}
static inline void prefetch_for_write(const void *address) {
    __builtin_prefetch(address, 1);
    __asm__ volatile("");
}
