#include "base/log.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"

enum { MESSAGE_MAX = 1024 };

static _Atomic unsigned current_verbosity;

void log_set_verbosity(unsigned verbosity) {
    STORE_RELAXED(&current_verbosity, verbosity);
}

unsigned log_verbosity(void) {
    return LOAD_RELAXED(&current_verbosity);
}

PRINTF_LIKE(2, 0) static void emit(uint64_t held_back, const char *format, va_list arguments) {
    char message[MESSAGE_MAX];
    char escaped[4 * MESSAGE_MAX];
    vsnprintf(message, sizeof message, format, arguments);
    size_t length = 0;
    for (const char *at = message; *at; at++) {
        unsigned char byte = (unsigned char)*at;
        if (byte < ' ' || byte == 0x7f)
            length += (size_t)snprintf(escaped + length, 5, "\\x%02x", byte);
        else
            escaped[length++] = *at;
    }
    if (held_back)
        fprintf(stderr, "larder: %.*s (and %llu more like it)\n", (int)length, escaped,
                (unsigned long long)held_back);
    else
        fprintf(stderr, "larder: %.*s\n", (int)length, escaped);
}

void log_line(enum log_level level, const char *format, ...) {
    if ((unsigned)level > log_verbosity())
        return;
    va_list arguments;
    va_start(arguments, format);
    emit(0, format, arguments);
    va_end(arguments);
}

void log_limited(struct log_limit *limit, const char *format, ...) {
    int64_t now = clock_now();
    int64_t next_at = LOAD_RELAXED(&limit->next_at);
    if (now < next_at || !atomic_compare_exchange_strong(&limit->next_at, &next_at, now + 1000)) {
        atomic_fetch_add(&limit->held_back, 1);
        return;
    }
    va_list arguments;
    va_start(arguments, format);
    emit(atomic_exchange(&limit->held_back, 0), format, arguments);
    va_end(arguments);
}

void invariant_failed(const char *condition, const char *file, int line) {
    log_line(LOG_ALWAYS, "%s:%d: invariant broken: %s", file, line, condition);
    abort();
}
