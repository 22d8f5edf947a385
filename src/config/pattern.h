/* Patterns, which choose keys and take them apart.
 *
 * A pattern is literal text with named parts in it, as in ":{version}:product:{id}". It has to
 * match the whole key. A part ends where the text after it first appears, except that the last
 * takes all it can: up to the end of the key, or to the text that ends both pattern and key. A part
 * may be empty. So matching never goes back over a choice.
 *
 * A placeholder names a piece of a key that matched: {key} is all of it, {id} is the part of that
 * name or else the only part, and any other is the part of its name. template.h puts them to use.
 *
 * Nothing here allocates or keeps state, and every result points into the text it came from. */
#pragma once
#include "base/error.h"
#include "base/text.h"

enum { PATTERN_PARTS_MAX = 16, PATTERN_NAME_MAX = 32 };

struct pattern_part {
    struct text name;
    struct text after; /* the literal text that follows; only the last part's can be empty */
};

struct pattern {
    struct text head;      /* the literal text before the first part */
    size_t literal_length; /* of all the literal text */
    size_t part_count;
    struct pattern_part parts[PATTERN_PARTS_MAX];
};

/* What the placeholders stand for with one key. */
struct key_parts {
    struct text key;
    struct text id;                /* empty if the pattern has no {id} */
    const struct pattern *pattern; /* names the values; NULL if there are none */
    struct text values[PATTERN_PARTS_MAX];
};

/* Takes the text before the next {name} off the front of `rest` and returns it, and takes the
 * {name} too. `name` is empty if there is none. Braces around anything but a name count as text. */
struct text pattern_next_name(struct text *rest, struct text *name);

/* `source` must outlive the pattern. */
bool pattern_parse(struct pattern *pattern, struct text source, struct error *error);
/* The prefix, taken as literal text even if it has braces, and then {id}. */
struct pattern pattern_of_prefix(struct text prefix);
/* Whether the two differ in the names of their parts at most. */
bool pattern_same_keys(const struct pattern *a, const struct pattern *b);
/* Whether a template may use this name. A NULL pattern has {key} and {id}. */
bool pattern_has_placeholder(const struct pattern *pattern, struct text name);

bool pattern_matches(const struct pattern *pattern, struct text key);
/* These two are for a key that matches. */
struct key_parts pattern_take_apart(const struct pattern *pattern, struct text key);
struct text pattern_id(const struct pattern *pattern, struct text key);
/* Returns false if no placeholder has this name. */
bool pattern_value(const struct key_parts *parts, struct text name, struct text *value);
