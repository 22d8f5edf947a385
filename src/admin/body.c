#include "admin/body.h"

#include <stdarg.h>

void body_add(struct body *body, struct text text) {
    body->failed |= evbuffer_add(body->buffer, text.data, text.length) != 0;
}

void body_print(struct body *body, const char *format, ...) {
    va_list arguments;
    va_start(arguments, format);
    body->failed |= evbuffer_add_vprintf(body->buffer, format, arguments) < 0;
    va_end(arguments);
}
