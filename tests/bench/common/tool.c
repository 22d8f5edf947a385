#include "tool.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

void tool_fail(const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "%s: ", program_invocation_short_name);
    vfprintf(stderr, format, arguments);
    va_end(arguments);
    fputc('\n', stderr);
    _Exit(EXIT_FAILURE);
}

void *tool_allocate(size_t count, size_t size) {
    void *memory = calloc(count, size);
    if (!memory)
        tool_fail("out of memory");
    return memory;
}

void *tool_resize(void *memory, size_t count, size_t size) {
    memory = reallocarray(memory, count, size);
    if (!memory)
        tool_fail("out of memory");
    return memory;
}

uint32_t tool_number(const char *name, const char *text, uint32_t least, uint32_t most) {
    char *end;
    unsigned long long number = strtoull(text, &end, 10);
    if (end == text || *end || number < least || number > most)
        tool_fail("%s takes a number from %u to %u, not \"%s\"", name, least, most, text);
    return (uint32_t)number;
}

void tool_send_at_once(int descriptor) {
    int on = 1;
    if (setsockopt(descriptor, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0)
        tool_fail("cannot set TCP_NODELAY: %s", strerror(errno));
}
