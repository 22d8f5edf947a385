/* For the two modules that cut up memory themselves: the pool of blocks and the heap of blobs. */
#pragma once
#include <errno.h>
#include <sys/mman.h>

#include "base/common.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(address, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)0)
#endif

#ifndef MADV_DONTNEED_LOCKED
#define MADV_DONTNEED_LOCKED 24 /* Linux 5.18 */
#endif

/* Hands whole pages back to the system, even if -k has locked them. */
static inline void pages_release(void *start, size_t size) {
    if (madvise(start, size, MADV_DONTNEED) != 0 && errno == EINVAL)
        madvise(start, size, MADV_DONTNEED_LOCKED);
}
