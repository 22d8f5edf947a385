#include "config/scan.h"

#include <ctype.h>

static const char *const blanks[] = {" ",      "\t",     "\n",     "\r",     "\f",    "\u00a0",
                                     "\u2009", "\u200b", "\u202f", "\u3000", "\ufeff"};

static size_t blank_length(struct text text, bool at_end) {
    for (size_t i = 0; i < COUNT_OF(blanks); i++) {
        struct text blank = text_of(blanks[i]);
        if (blank.length <= text.length &&
            text_starts_with(scan_skip(text, at_end ? text.length - blank.length : 0), blank))
            return blank.length;
    }
    return 0;
}

struct text scan_trim(struct text text) {
    for (size_t length; (length = blank_length(text, false)) > 0;)
        text = scan_skip(text, length);
    for (size_t length; (length = blank_length(text, true)) > 0;)
        text.length -= length;
    return text;
}

bool scan_ends_in_blank(struct text text) {
    return blank_length(text, true) > 0;
}

bool scan_accept(struct text *rest, const char *start) {
    if (!text_starts_with(*rest, text_of(start)))
        return false;
    *rest = scan_skip(*rest, strlen(start));
    return true;
}

static struct text take(struct text *rest, size_t count) {
    struct text taken = scan_first(*rest, count);
    *rest = scan_skip(*rest, count);
    return taken;
}

struct text scan_until(struct text *rest, const char *stops) {
    size_t count = 0;
    while (count < rest->length && !scan_is_one_of(rest->data[count], stops))
        count++;
    return take(rest, count);
}

struct text scan_field(struct text *rest, const char *stops) {
    struct text field = scan_until(rest, stops);
    take(rest, rest->length > 0);
    return field;
}

struct text scan_word(struct text *rest, bool digits, const char *others) {
    size_t count = 0;
    for (; count < rest->length; count++) {
        unsigned char next = (unsigned char)rest->data[count];
        if (!isalpha(next) && !(digits && isdigit(next)) && !scan_is_one_of((char)next, others))
            break;
    }
    return take(rest, count);
}

bool scan_is_word(struct text text, bool digits, const char *others) {
    return scan_word(&text, digits, others).length > 0 && text.length == 0;
}
