#include "config/template.h"

#include <ctype.h>
#include <stdlib.h>

#include "config/scan.h"

static bool fail_unknown(struct text name, const struct pattern *pattern, struct error *error) {
    char known[(PATTERN_PARTS_MAX + 2) * (PATTERN_NAME_MAX + sizeof ", {}")] = "{key}";
    char *end = known + strlen(known);
    if (pattern_has_placeholder(pattern, text_of("id")))
        end = stpcpy(end, ", {id}");
    for (size_t i = 0; pattern && i < pattern->part_count; i++)
        if (!text_is(pattern->parts[i].name, "id"))
            end = stpcpy(text_put(stpcpy(end, ", {"), pattern->parts[i].name), "}");
    return error_set(error,
                     "{%.*s} is not a part of the cache's keys; the only placeholders are %s",
                     TEXT_FORMAT(name), known);
}

bool template_check(struct text template, const struct pattern *pattern, struct error *error) {
    while (template.length > 0) {
        struct text name;
        pattern_next_name(&template, &name);
        if (name.length > 0 && !pattern_has_placeholder(pattern, name))
            return fail_unknown(name, pattern, error);
    }
    return true;
}

char template_take_decoded(struct text *rest) {
    const char *at = rest->data;
    bool escaped = rest->length >= 3 && at[0] == '%' && isxdigit((unsigned char)at[1]) &&
                   isxdigit((unsigned char)at[2]);
    *rest = scan_skip(*rest, escaped ? 3 : 1);
    if (!escaped)
        return at[0];
    return (char)strtol((char[]){at[1], at[2], '\0'}, NULL, 16);
}

/* The result so far. `length` goes on counting past what fits. */
struct filled {
    char *data;
    size_t size;
    size_t length;
};

static void put(struct filled *filled, struct text text) {
    if (text.length > 0 && filled->length + text.length < filled->size)
        text_put(filled->data + filled->length, text);
    filled->length += text.length;
}

static void put_text(struct filled *filled, struct text text, enum template_style style) {
    if (style != TEMPLATE_DECODE_TEXT) {
        put(filled, text);
        return;
    }
    while (text.length > 0) {
        char byte = template_take_decoded(&text);
        put(filled, (struct text){&byte, 1});
    }
}

static void put_value(struct filled *filled, struct text value, enum template_style style) {
    char encoded[TEXT_PERCENT_SIZE(KEY_MAX)];
    INVARIANT(value.length <= KEY_MAX);
    if (style == TEMPLATE_ENCODE_VALUES)
        value = text_of(text_percent_encode(encoded, value));
    put(filled, value);
}

struct text template_fill(char *out, size_t size, struct text template,
                          const struct key_parts *parts, enum template_style style) {
    struct filled filled = {out, size, 0};
    while (template.length > 0) {
        struct text name;
        struct text value;
        put_text(&filled, pattern_next_name(&template, &name), style);
        if (pattern_value(parts, name, &value))
            put_value(&filled, value, style);
        else if (name.length > 0)
            put(&filled, (struct text){name.data - 1, name.length + strlen("{}")});
    }
    if (filled.length >= size)
        return (struct text){0};
    out[filled.length] = '\0';
    return (struct text){out, filled.length};
}
