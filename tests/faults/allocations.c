/* Linked into build/larder-faults with --wrap, to make larder's and libevent's allocations fail.
 * LARDER_TEST_FAIL_AT=N fails the Nth of larder's own; SIGUSR2 turns failing one in forty on and
 * off. */
#include <errno.h>
#include <event2/event.h>
#include <signal.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/hash.h"

enum { ONE_IN = 40 };

static _Atomic uint64_t allocations;
static _Atomic bool failing;
static uint64_t fail_at;

static bool fails_at_random(void) {
    static _Atomic uint64_t draws;
    return failing && hash_remix(hash_remix(++draws)) % ONE_IN == 0;
}

static bool fails(void) {
    static const char notice[] = "an allocation was made to fail\n";
    if (++allocations == fail_at)
        return write(STDERR_FILENO, notice, sizeof notice - 1) > 0;
    return fails_at_random();
}

#define WRAP(name, parameters, arguments)                                                          \
    void *__real_##name parameters;                                                                \
    void *__wrap_##name parameters;                                                                \
    void *__wrap_##name parameters {                                                               \
        if (!fails())                                                                              \
            return __real_##name arguments;                                                        \
        errno = ENOMEM;                                                                            \
        return NULL;                                                                               \
    }

WRAP(malloc, (size_t size), (size))
WRAP(calloc, (size_t count, size_t size), (count, size))
WRAP(realloc, (void *memory, size_t size), (memory, size))
WRAP(aligned_alloc, (size_t alignment, size_t size), (alignment, size))
WRAP(strdup, (const char *text), (text))
WRAP(strndup, (const char *text, size_t length), (text, length))
#ifdef HAVE_JEMALLOC
WRAP(mallocx, (size_t size, int flags), (size, flags))
#endif

static void *libevent_malloc(size_t size) {
    return fails_at_random() ? NULL : __real_malloc(size);
}

static void *libevent_realloc(void *memory, size_t size) {
    return fails_at_random() ? NULL : __real_realloc(memory, size);
}

static void toggle(UNUSED int number) {
    failing = !failing;
}

/* The code that writes coverage data is wrapped too, and does not check. */
__attribute__((destructor)) static void stop_failing(void) {
    fail_at = 0;
    failing = false;
}

__attribute__((constructor)) static void set_up(void) {
    const char *number = getenv("LARDER_TEST_FAIL_AT");
    fail_at = number ? strtoull(number, NULL, 10) : 0;
    event_set_mem_functions(libevent_malloc, libevent_realloc, free);
    sigaction(SIGUSR2, &(struct sigaction){.sa_handler = toggle, .sa_flags = SA_RESTART}, NULL);
}
