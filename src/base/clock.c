#include "base/clock.h"

#include <time.h>

static _Atomic int64_t advanced_by;

static int64_t read_microseconds(clockid_t clock) {
    struct timespec time;
    clock_gettime(clock, &time);
    return (int64_t)time.tv_sec * 1000000 + time.tv_nsec / 1000;
}

int64_t clock_now(void) {
    return read_microseconds(CLOCK_BOOTTIME) / 1000 + 1 + LOAD_RELAXED(&advanced_by);
}

int64_t clock_microseconds(void) {
    return read_microseconds(CLOCK_MONOTONIC);
}

int64_t clock_wall(void) {
    return read_microseconds(CLOCK_REALTIME) / 1000 + LOAD_RELAXED(&advanced_by);
}

void clock_advance(int64_t milliseconds) {
    atomic_fetch_add(&advanced_by, milliseconds);
}
