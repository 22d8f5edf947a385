/* Linked into build/larder-faults with --wrap. SIGRTMIN steps this process's wall clock by
 * LARDER_TEST_WALL_STEP seconds. */
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#include "base/common.h"

static long step;
static _Atomic long offset;

int __real_clock_gettime(clockid_t clock, struct timespec *time);
int __wrap_clock_gettime(clockid_t clock, struct timespec *time);

int __wrap_clock_gettime(clockid_t clock, struct timespec *time) {
    int status = __real_clock_gettime(clock, time);
    if (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)
        time->tv_sec += offset;
    return status;
}

static void take_step(UNUSED int number) {
    offset += step;
}

__attribute__((constructor)) static void set_up(void) {
    const char *seconds = getenv("LARDER_TEST_WALL_STEP");
    step = seconds ? strtol(seconds, NULL, 10) : 0;
    sigaction(SIGRTMIN, &(struct sigaction){.sa_handler = take_step, .sa_flags = SA_RESTART}, NULL);
}
