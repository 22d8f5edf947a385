/* From the bytes that an editor saved to UTF-8. */
#pragma once
#include "base/error.h"
#include "base/text.h"

#define NOT_UTF8 "the text is not UTF-8, and its code page cannot be told; save the file as UTF-8"

/* Converts UTF-16 and UTF-32, and copies anything else. The caller frees the result, which ends
 * in a NUL and holds no other. On failure it is NULL, and `line` says where. */
char *encoding_decode(struct text bytes, unsigned *line, struct error *cause);
bool encoding_is_utf8(struct text text);
/* Takes a line that ends in LF, CRLF or CR. */
struct text encoding_next_line(struct text *rest);
