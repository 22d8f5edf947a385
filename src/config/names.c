/* Finding a setting by name, and the nearest name to a wrong one. */
#include <ctype.h>
#include <stdio.h>

#include "config/options.h"

enum { NAME_LIMIT = 40 };

static int fold(char character) {
    return character == '-' || character == ' ' ? '_' : tolower((unsigned char)character);
}

bool option_names_equal(struct text name, const char *known) {
    if (name.length != strlen(known))
        return false;
    for (size_t i = 0; i < name.length; i++)
        if (fold(name.data[i]) != fold(known[i]))
            return false;
    return true;
}

const struct option_spec *option_find(enum option_scope scope, struct text name) {
    OPTION_EACH(option) {
        if (option->scope == scope && option_names_equal(name, option->name))
            return option;
    }
    return NULL;
}

const struct option_spec *option_find_flag(struct text name) {
    OPTION_EACH(option) {
        if (option_has_flag(option) && option_names_equal(name, option->name))
            return option;
    }
    return NULL;
}

struct spelled option_spell(const char *name, enum spelling spelling) {
    static const char *const starts[] = {"", "--", "LARDER_"};
    struct spelled spelled;
    snprintf(spelled.text, sizeof spelled.text, "%s%s", starts[spelling], name);
    for (char *at = spelled.text; *at; at++) {
        if (spelling == SPELLING_FLAG && *at == '_')
            *at = '-';
        if (spelling == SPELLING_VARIABLE)
            *at = (char)toupper((unsigned char)*at);
    }
    return spelled;
}

/* Insertions, deletions, replacements and swaps of neighbours. */
static size_t edit_distance(struct text a, struct text b) {
    uint8_t cost[NAME_LIMIT + 1][NAME_LIMIT + 1] = {{0}};
    for (size_t i = 0; i <= a.length; i++) {
        for (size_t j = 0; j <= b.length; j++) {
            uint64_t best = i + j;
            if (i > 0 && j > 0) {
                best = cost[i - 1][j - 1] + (uint64_t)(fold(a.data[i - 1]) != fold(b.data[j - 1]));
                best = min_u64(best, min_u64(cost[i - 1][j], cost[i][j - 1]) + 1);
            }
            if (i > 1 && j > 1 && fold(a.data[i - 1]) == fold(b.data[j - 2]) &&
                fold(a.data[i - 2]) == fold(b.data[j - 1]))
                best = min_u64(best, cost[i - 2][j - 2] + 1U);
            cost[i][j] = (uint8_t)best;
        }
    }
    return cost[a.length][b.length];
}

void suggestion_consider(struct suggestion *suggestion, const char *known) {
    struct text name = text_of(known);
    if (suggestion->wrong.length > NAME_LIMIT || name.length > NAME_LIMIT)
        return;
    size_t distance = edit_distance(suggestion->wrong, name);
    bool near = distance <= max_u64(suggestion->wrong.length, name.length) / 3;
    if (near && (!suggestion->best || distance < suggestion->distance)) {
        suggestion->best = known;
        suggestion->distance = distance;
    }
}
