/* The body of a reply. Writers go on after a failure, and the sender checks once. */
#pragma once
#include <event2/buffer.h>

#include "base/text.h"

struct body {
    struct evbuffer *buffer;
    bool failed; /* for want of memory */
};

void body_add(struct body *body, struct text text);
void body_print(struct body *body, const char *format, ...) PRINTF_LIKE(2, 3);
