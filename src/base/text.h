/* Numbers and encodings on counted strings, which need not end in NUL. */
#pragma once
#include <string.h>

#include "base/common.h"

struct text {
    const char *data;
    size_t length;
};

#define TEXT_U64_MAX 20 /* digits */
#define TEXT_BASE64_SIZE(length) (((length) + 2) / 3 * 4)
#define TEXT_PERCENT_SIZE(length) ((length)*3 + 1)

static inline struct text text_of(const char *string) {
    return (struct text){string, strlen(string)};
}

static inline bool text_equal(struct text a, struct text b) {
    return a.length == b.length && memcmp(a.data, b.data, a.length) == 0;
}

static inline bool text_is(struct text text, const char *string) {
    return text_equal(text, text_of(string));
}

/* Orders by bytes, as memcmp does. If one text is the start of the other, the shorter comes
 * first. */
static inline int text_compare(struct text a, struct text b) {
    int order = memcmp(a.data, b.data, min_u64(a.length, b.length));
    return order ? order : (a.length > b.length) - (a.length < b.length);
}

static inline bool text_starts_with(struct text text, struct text prefix) {
    return text.length >= prefix.length && memcmp(text.data, prefix.data, prefix.length) == 0;
}

/* Takes the next space-separated word off the front of `rest`. It is empty when none is left. */
struct text text_next_word(struct text *rest);

/* The whole text must be decimal digits, in range; a signed number may start with '-'. */
bool text_to_u64(struct text text, uint64_t *value);
bool text_to_u32(struct text text, uint32_t *value);
bool text_to_i64(struct text text, int64_t *value);

/* These write no NUL, and return the end of what they wrote. */
char *text_put_u64(char *out, uint64_t value);
char *text_put_base64(char *out, struct text bytes);
static inline char *text_put(char *out, struct text text) {
    return mempcpy(out, text.data, text.length);
}

/* `out` needs text.length bytes. Returns the decoded length, or 0 if the text is not base64. */
size_t text_from_base64(char *out, struct text text);
/* Escapes all but letters, digits and "-._~", adds a NUL, and returns `out`. */
char *text_percent_encode(char *out, struct text bytes);
/* Whether it can stand in a line as it is: it has no space and no control character. */
bool text_is_word(struct text text);
/* As text_percent_encode, but a word is left as it is. */
char *text_as_word(char *out, struct text bytes);
