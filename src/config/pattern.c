#include "config/pattern.h"

#include "config/scan.h"

/* ---- Parsing ---- */

struct text pattern_next_name(struct text *rest, struct text *name) {
    struct text whole = *rest;
    for (size_t at = 0; at < whole.length; at++) {
        if (whole.data[at] != '{')
            continue;
        *rest = scan_skip(whole, at + 1);
        *name = scan_word(rest, true, "_");
        if (name->length > 0 && name->length <= PATTERN_NAME_MAX && scan_accept(rest, "}"))
            return scan_first(whole, at);
    }
    *rest = scan_skip(whole, whole.length);
    *name = *rest;
    return whole;
}

/* Returns part_count if no part has the name. */
static size_t find_part(const struct pattern *pattern, struct text name) {
    size_t index = 0;
    while (index < pattern->part_count && !text_equal(pattern->parts[index].name, name))
        index++;
    return index;
}

static bool add_part(struct pattern *pattern, struct text name, struct error *error) {
    if (text_is(name, "key"))
        return error_set(error, "{key} stands for the whole key; give the part another name");
    if (find_part(pattern, name) < pattern->part_count)
        return error_set(error, "two parts are named {%.*s}", TEXT_FORMAT(name));
    if (pattern->part_count > 0 && pattern->parts[pattern->part_count - 1].after.length == 0)
        return error_set(error,
                         "needs text between {%.*s} and the part before it, to tell them apart",
                         TEXT_FORMAT(name));
    if (pattern->part_count == PATTERN_PARTS_MAX)
        return error_set(error, "has more than %d parts", PATTERN_PARTS_MAX);
    pattern->parts[pattern->part_count++] = (struct pattern_part){name, text_of("")};
    return true;
}

static bool add_literal(struct pattern *pattern, struct text text, struct error *error) {
    if (memchr(text.data, '{', text.length) || memchr(text.data, '}', text.length))
        return error_set(error,
                         "braces must hold a part's name, of 1 to %d letters, digits or \"_\", as "
                         "in {id}",
                         PATTERN_NAME_MAX);
    if (pattern->part_count == 0)
        pattern->head = text;
    else
        pattern->parts[pattern->part_count - 1].after = text;
    pattern->literal_length += text.length;
    return true;
}

bool pattern_parse(struct pattern *pattern, struct text source, struct error *error) {
    *pattern = (struct pattern){0};
    while (source.length > 0) {
        struct text name;
        struct text literal = pattern_next_name(&source, &name);
        if (!add_literal(pattern, literal, error))
            return false;
        if (name.length > 0 && !add_part(pattern, name, error))
            return false;
    }
    if (pattern->part_count == 0)
        return error_set(error, "needs a part, as in user:{id}; for plain text, use prefix");
    if (pattern->literal_length == 0)
        return error_set(error, "needs some literal text; for every key, use [cache default]");
    if (pattern->literal_length > KEY_MAX)
        return error_set(error, "has more literal text than the %d bytes of a key", KEY_MAX);
    return true;
}

struct pattern pattern_of_prefix(struct text prefix) {
    return (struct pattern){.head = prefix,
                            .literal_length = prefix.length,
                            .part_count = 1,
                            .parts = {{text_of("id"), text_of("")}}};
}

bool pattern_same_keys(const struct pattern *a, const struct pattern *b) {
    if (a->part_count != b->part_count || !text_equal(a->head, b->head))
        return false;
    for (size_t i = 0; i < a->part_count; i++)
        if (!text_equal(a->parts[i].after, b->parts[i].after))
            return false;
    return true;
}

/* Returns part_count if no part stands for {id}. */
static size_t find_id(const struct pattern *pattern) {
    return pattern->part_count == 1 ? 0 : find_part(pattern, text_of("id"));
}

bool pattern_has_placeholder(const struct pattern *pattern, struct text name) {
    if (text_is(name, "key"))
        return true;
    if (text_is(name, "id"))
        return !pattern || find_id(pattern) < pattern->part_count;
    return pattern && find_part(pattern, name) < pattern->part_count;
}

/* ---- Matching ---- */

/* Fills in `values`, one for each part. */
static bool split(const struct pattern *pattern, struct text key, struct text *values) {
    if (key.length < pattern->literal_length || !text_starts_with(key, pattern->head))
        return false;
    size_t last = pattern->part_count - 1;
    struct text tail = pattern->parts[last].after;
    if (memcmp(key.data + key.length - tail.length, tail.data, tail.length) != 0)
        return false;
    const char *at = key.data + pattern->head.length;
    const char *end = key.data + key.length - tail.length;
    for (size_t i = 0; i < last; i++) {
        struct text after = pattern->parts[i].after;
        const char *found = memmem(at, (size_t)(end - at), after.data, after.length);
        if (!found)
            return false;
        values[i] = (struct text){at, (size_t)(found - at)};
        at = found + after.length;
    }
    values[last] = (struct text){at, (size_t)(end - at)};
    return true;
}

bool pattern_matches(const struct pattern *pattern, struct text key) {
    struct text values[PATTERN_PARTS_MAX];
    return split(pattern, key, values);
}

struct key_parts pattern_take_apart(const struct pattern *pattern, struct text key) {
    struct key_parts parts = {.key = key, .id = text_of(""), .pattern = pattern};
    bool matches = split(pattern, key, parts.values);
    INVARIANT(matches);
    size_t id = find_id(pattern);
    if (id < pattern->part_count)
        parts.id = parts.values[id];
    return parts;
}

struct text pattern_id(const struct pattern *pattern, struct text key) {
    return pattern_take_apart(pattern, key).id;
}

bool pattern_value(const struct key_parts *parts, struct text name, struct text *value) {
    if (!pattern_has_placeholder(parts->pattern, name))
        return false;
    if (text_is(name, "key"))
        *value = parts->key;
    else if (text_is(name, "id"))
        *value = parts->id;
    else
        *value = parts->values[find_part(parts->pattern, name)];
    return true;
}
