/* Time. Lifetimes use the monotonic clock alone, so setting the wall clock changes none. */
#pragma once
#include <sys/time.h>

#include "base/common.h"

/* Moments are milliseconds and fit in 40 bits (34 years). The largest means "never". */
#define CLOCK_NEVER (((int64_t)1 << 40) - 1)

/* Monotonic milliseconds, always positive. Time spent suspended counts. */
int64_t clock_now(void);
/* Monotonic microseconds, for measuring. clock_advance does not move it. */
int64_t clock_microseconds(void);
/* Milliseconds since 1970. */
int64_t clock_wall(void);
/* Moves clock_now and clock_wall forward, for tests. */
void clock_advance(int64_t milliseconds);

/* The moment `duration` after `now`. If that is too far off to store, the last moment before
 * CLOCK_NEVER. */
static inline int64_t clock_after(int64_t now, int64_t duration) {
    return duration >= CLOCK_NEVER - 1 - now ? CLOCK_NEVER - 1 : now + duration;
}

static inline struct timeval clock_timeval(int64_t milliseconds) {
    return (struct timeval){milliseconds / 1000, milliseconds % 1000 * 1000};
}
