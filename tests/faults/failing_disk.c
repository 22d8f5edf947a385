/* Linked into build/larder-faults with --wrap. If LARDER_TEST_DISK_FILE is set, the disk under the
 * flash files behaves as that file says at the time of each call: "reads hang", "reads fail",
 * "writes hang", "writes fail", "writes crawl" or "full at BYTES". Reads through io_uring are not
 * affected. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <unistd.h>

#include "base/common.h"

/* The C library has two names for each, and the build's flags decide which is called. */
#define ALIAS(name) __attribute__((alias(#name)))
ssize_t __wrap_pread(int descriptor, void *data, size_t length, off_t position);
ssize_t __wrap_pwrite(int descriptor, const void *data, size_t length, off_t position);
ssize_t __wrap_preadv2(int descriptor, const struct iovec *vectors, int count, off_t position,
                       int flags);
__typeof__(__wrap_pread) __wrap_pread64 ALIAS(__wrap_pread), __real_pread;
__typeof__(__wrap_pwrite) __wrap_pwrite64 ALIAS(__wrap_pwrite), __real_pwrite;
__typeof__(__wrap_preadv2) __wrap_preadv64v2 ALIAS(__wrap_preadv2), __real_preadv2;

/* If the file's text starts with these words, returns the number after them, or 0. Otherwise -1. */
static long long behaviour(const char *words) {
    const char *path = getenv("LARDER_TEST_DISK_FILE");
    int descriptor = path ? open(path, O_RDONLY | O_CLOEXEC) : -1;
    char text[64] = "";
    if (descriptor < 0)
        return -1;
    bool matches = read(descriptor, text, sizeof text - 1) > 0 && strstr(text, words) == text;
    close(descriptor);
    return matches ? strtoll(text + strlen(words), NULL, 10) : -1;
}

static bool holds(const char *words) {
    return behaviour(words) >= 0;
}

/* It looks less and less often, so that it takes no time from a benchmark. */
static void hang_while(const char *words) {
    for (uint64_t pause = 2000; holds(words); pause = min_u64(2 * pause, 200000))
        usleep((useconds_t)pause);
}

static ssize_t fail(int cause) {
    errno = cause;
    return -1;
}

ssize_t __wrap_pread(int descriptor, void *data, size_t length, off_t position) {
    /* Files in /proc, which have no size, are read this way too. */
    struct stat status;
    if (fstat(descriptor, &status) == 0 && !status.st_size)
        return __real_pread(descriptor, data, length, position);
    hang_while("reads hang");
    return holds("reads fail") ? fail(EIO) : __real_pread(descriptor, data, length, position);
}

/* Nothing is in the page cache while reads are in trouble. */
ssize_t __wrap_preadv2(int descriptor, const struct iovec *vectors, int count, off_t position,
                       int flags) {
    return holds("reads") ? fail(EAGAIN)
                          : __real_preadv2(descriptor, vectors, count, position, flags);
}

ssize_t __wrap_pwrite(int descriptor, const void *data, size_t length, off_t position) {
    hang_while("writes hang");
    if (holds("writes crawl"))
        usleep(5000);
    long long end = behaviour("full at");
    if (end >= 0 && position + (long long)length > end)
        return fail(ENOSPC);
    return holds("writes fail") ? fail(EIO) : __real_pwrite(descriptor, data, length, position);
}
