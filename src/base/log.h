/* Lines on standard error, from any thread. Control characters are escaped, so text from a
 * client or an upstream cannot forge a line. */
#pragma once
#include "base/common.h"

enum log_level {
    LOG_ALWAYS,  /* start-up, reloads and faults */
    LOG_VERBOSE, /* -v: refused and dropped connections */
    LOG_DEBUG,   /* -vv: every connection */
};

void log_set_verbosity(unsigned verbosity);
unsigned log_verbosity(void);
void log_line(enum log_level level, const char *format, ...) PRINTF_LIKE(2, 3);

/* Limits a message to one line a second; each line says how many were held back. Starts zeroed. */
struct log_limit {
    _Atomic int64_t next_at;
    _Atomic uint64_t held_back;
};
void log_limited(struct log_limit *limit, const char *format, ...) PRINTF_LIKE(2, 3);
