/* Why something failed, in words for an operator. */
#pragma once
#include "base/common.h"

struct error {
    char text[512];
};

/* Always returns false, so that a failing function can end with `return error_set(...)`. */
bool error_set(struct error *error, const char *format, ...) PRINTF_LIKE(2, 3);
