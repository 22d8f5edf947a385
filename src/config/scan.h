/* Small steps for taking typed text apart. Blanks include the no-break and zero-width spaces that
 * come with text pasted from a web page. */
#pragma once
#include "base/text.h"

/* Arguments for "%.*s". */
#define TEXT_FORMAT(text) (int)(text).length, (text).data

static inline struct text scan_skip(struct text text, size_t count) {
    return (struct text){text.data + count, text.length - count};
}
static inline struct text scan_first(struct text text, size_t count) {
    return (struct text){text.data, count};
}
static inline bool scan_is_one_of(char character, const char *set) {
    return character != '\0' && strchr(set, character);
}

struct text scan_trim(struct text text);
bool scan_ends_in_blank(struct text text);
/* Removes `start` from the front of `rest`, if it is there. */
bool scan_accept(struct text *rest, const char *start);
/* Takes what comes before the first of `stops`, and leaves `rest` at that character. */
struct text scan_until(struct text *rest, const char *stops);
/* The same, and also removes that character. */
struct text scan_field(struct text *rest, const char *stops);
/* Takes the ASCII letters, the digits if asked, and the `others` at the front of `rest`. */
struct text scan_word(struct text *rest, bool digits, const char *others);
/* Whether scan_word would take all of `text`. */
bool scan_is_word(struct text text, bool digits, const char *others);
