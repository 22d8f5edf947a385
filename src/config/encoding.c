#include "config/encoding.h"

#include <iconv.h>
#include <stdlib.h>

#include "config/scan.h"

/* In a pattern, "0" is a zero byte, "a" is any other byte, and the rest stand for themselves. */
static bool byte_matches(char byte, char pattern) {
    if (pattern == '0')
        return byte == 0;
    if (pattern == 'a')
        return byte != 0;
    return byte == pattern;
}

/* Names the encoding if it is UTF-16 or UTF-32. A file starts with a byte-order mark or with an
 * ASCII character, whose zero bytes show how wide a character is. */
static const char *wide_encoding(struct text bytes) {
    static const struct {
        const char *pattern, *name;
    } starts[] = {
        {"\377\37600", "UTF-32LE"}, {"00\376\377", "UTF-32BE"}, {"\377\376", "UTF-16LE"},
        {"\376\377", "UTF-16BE"},   {"a000", "UTF-32LE"},       {"000a", "UTF-32BE"},
        {"a0", "UTF-16LE"},         {"0a", "UTF-16BE"},
    };
    for (size_t i = 0; i < COUNT_OF(starts); i++) {
        const char *pattern = starts[i].pattern;
        size_t at = 0;
        while (pattern[at] && at < bytes.length && byte_matches(bytes.data[at], pattern[at]))
            at++;
        if (!pattern[at])
            return starts[i].name;
    }
    return NULL;
}

/* Leaves `*end` after what could be converted. */
static bool convert(const char *encoding, struct text bytes, char **end, size_t room,
                    struct error *cause) {
    iconv_t converter = iconv_open("UTF-8", encoding);
    if ((intptr_t)converter == -1)
        return error_set(cause, "this system cannot convert %s; save the file as UTF-8", encoding);
    char *next = (char *)bytes.data;
    size_t result = iconv(converter, &next, &bytes.length, end, &room);
    iconv_close(converter);
    return result != (size_t)-1 || error_set(cause, "damaged %s text", encoding);
}

static unsigned last_line(struct text text) {
    unsigned line = 1;
    while (text.length > 0) {
        size_t before = text.length;
        line += encoding_next_line(&text).length < before;
    }
    return line;
}

char *encoding_decode(struct text bytes, unsigned *line, struct error *cause) {
    size_t room = bytes.length * 2;
    char *text = malloc(room + 1);
    *line = 1;
    if (!text) {
        error_set(cause, "out of memory");
        return NULL;
    }
    const char *encoding = wide_encoding(bytes);
    char *end = encoding ? text : text_put(text, bytes);
    bool valid = !encoding || convert(encoding, bytes, &end, room, cause);
    if (end > text && end[-1] == '\032') /* the end-of-file mark of DOS */
        end--;
    *end = '\0';
    if (text + strlen(text) < end)
        valid = error_set(cause, "a zero byte: this is not a text file");
    if (valid)
        return text;
    *line = last_line(text_of(text));
    free(text);
    return NULL;
}

bool encoding_is_utf8(struct text text) {
    unsigned pending = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned char byte = (unsigned char)text.data[i];
        bool continues = (byte & 0xc0) == 0x80;
        if (continues != (pending > 0) || byte == 0xc0 || byte == 0xc1 || byte > 0xf4)
            return false;
        pending =
            continues ? pending - 1 : (unsigned)(byte >= 0xc0) + (byte >= 0xe0) + (byte >= 0xf0);
    }
    return pending == 0;
}

struct text encoding_next_line(struct text *rest) {
    struct text line = scan_until(rest, "\r\n");
    scan_accept(rest, "\r");
    scan_accept(rest, "\n");
    return line;
}
