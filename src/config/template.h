/* Templates: text with placeholders in it, as in "/products/{id}?v={version}", which is filled in
 * from a key. pattern.h says what each placeholder stands for. */
#pragma once
#include "config/pattern.h"

/* Checks that each placeholder is one of the pattern's. The error lists those. */
bool template_check(struct text template, const struct pattern *pattern, struct error *error);

enum template_style {
    TEMPLATE_PLAIN,         /* copies both the values and the template's text */
    TEMPLATE_ENCODE_VALUES, /* percent-encodes the values, to make a URL */
    TEMPLATE_DECODE_TEXT,   /* percent-decodes the template's text, which was part of a URL */
};

/* Fills in a template, and adds a NUL. The data is NULL if that takes more than `size` bytes. A
 * placeholder that template_check would refuse is left as it stands. */
struct text template_fill(char *out, size_t size, struct text template,
                          const struct key_parts *parts, enum template_style style);

/* Takes one byte, or the percent-escape of one, off the front of `rest`, which is not empty. */
char template_take_decoded(struct text *rest);
