#include "config/value.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "config/scan.h"

/* Far above every range, and small enough that sums cannot overflow. */
#define TOO_LARGE ((int64_t)1 << 60)

struct unit {
    const char *names; /* the usual one first */
    int64_t factor;
};

/* Largest first. */
static const struct unit size_units[] = {{"t tb ti tib", 1024 * GIB}, {"g gb gi gib", GIB},
                                         {"m mb mi mib", MIB},        {"k kb ki kib", KIB},
                                         {"b byte bytes", 1},         {NULL, 0}};
static const struct unit time_units[] = {{"d day days", 86400000},
                                         {"h hr hour hours", 3600000},
                                         {"m min mins minute minutes", 60000},
                                         {"s sec secs second seconds", 1000},
                                         {"ms msec millisecond milliseconds", 1},
                                         {NULL, 0}};

/* The position of `word` among space-separated `names`, or -1. */
static int64_t word_index(const char *names, struct text word) {
    struct text rest = text_of(names);
    for (int64_t index = 0; rest.length > 0; index++) {
        struct text name = text_next_word(&rest);
        if (name.length == word.length && strncasecmp(name.data, word.data, word.length) == 0)
            return index;
    }
    return -1;
}

static struct text word_at(const char *names, int64_t index) {
    struct text rest = text_of(names);
    struct text word = text_next_word(&rest);
    for (; index > 0; index--)
        word = text_next_word(&rest);
    return word;
}

static int64_t unit_factor(const struct unit *unit, struct text name) {
    while (unit->names && word_index(unit->names, name) < 0)
        unit++;
    return unit->factor;
}

/* Digits with an optional fraction: `digits` / `scale`. */
struct decimal {
    int64_t digits, scale;
};

static bool take_digits(struct text *rest, int base, struct decimal *decimal, bool fraction) {
    size_t before = rest->length;
    for (; rest->length > 0 && rest->data[0] >= '0' && rest->data[0] < '0' + base;
         *rest = scan_skip(*rest, 1)) {
        bool room = decimal->digits < TOO_LARGE / base && decimal->scale < TOO_LARGE / base;
        if (room)
            decimal->digits = decimal->digits * base + (rest->data[0] - '0');
        if (room && fraction)
            decimal->scale *= base;
        if (!room && !fraction)
            decimal->digits = TOO_LARGE;
    }
    return rest->length < before;
}

static bool take_decimal(struct text *rest, struct decimal *decimal) {
    *decimal = (struct decimal){0, 1};
    bool found = take_digits(rest, 10, decimal, false);
    if (scan_accept(rest, "."))
        found = take_digits(rest, 10, decimal, true);
    *rest = scan_trim(*rest);
    return found;
}

/* Rounds up, since 0 often means "off". */
static int64_t decimal_times(struct decimal decimal, int64_t factor) {
    __int128 product = ((__int128)decimal.digits * factor + decimal.scale - 1) / decimal.scale;
    return product > TOO_LARGE ? TOO_LARGE : (int64_t)product;
}

static bool parse_integer(struct text text, int base, int64_t *number) {
    struct decimal decimal = {0, 1};
    bool negative = scan_accept(&text, "-");
    bool found = take_digits(&text, base, &decimal, false);
    *number = negative ? -decimal.digits : decimal.digits;
    return found && text.length == 0;
}

/* One amount, or for durations a sum such as "1h 30m". */
static bool parse_with_units(struct text text, const struct unit *units, int64_t *total) {
    *total = 0;
    do {
        struct decimal decimal;
        if (!take_decimal(&text, &decimal))
            return false;
        int64_t factor = unit_factor(units, scan_word(&text, false, ""));
        if (factor == 0)
            return false;
        *total = min_i64(*total + decimal_times(decimal, factor), TOO_LARGE);
        text = scan_trim(text);
    } while (units == time_units && text.length > 0);
    return text.length == 0;
}

static bool parse_amount(const struct option_spec *option, struct text text, bool in_flag,
                         int64_t *number, struct error *cause) {
    bool is_time = option->type == TYPE_DURATION;
    if (!parse_integer(text, 10, number))
        return parse_with_units(text, is_time ? time_units : size_units, number) ||
               error_set(cause, is_time ? "is not a duration, such as 250ms, 30s, 5m, 2h or 7d"
                                        : "is not a size, such as 512k, 64m or 1.5g");
    if (*number <= 0 || (!is_time && !option->flag_unit))
        return true;
    if (!in_flag || !option->flag_unit) {
        const char *advice = "m for megabytes, as in 64m, or k or g";
        if (is_time)
            advice = "s for seconds, as in 30s, or ms, m, h or d";
        else if (option->flag_unit == KIB)
            advice = "k for kilobytes, as in 16k";
        return error_set(cause, "needs a unit: add %s", advice);
    }
    *number = decimal_times((struct decimal){*number, 1}, option->flag_unit);
    return true;
}

static bool parse_share(struct text text, uint32_t *share, struct error *cause) {
    struct decimal decimal;
    bool valid = take_decimal(&text, &decimal) && text_is(text, "%");
    int64_t parts = decimal_times(decimal, SHARE_WHOLE / 100);
    if (!valid || parts == 0 || parts > SHARE_WHOLE)
        return error_set(cause, "is not a percentage above 0 and up to 100");
    *share = (uint32_t)parts;
    return true;
}

static bool parse_choice(const struct option_spec *option, struct text text, int64_t *number,
                         struct error *cause) {
    int64_t index = word_index(option->choices, text);
    *number = option->min + index;
    if (index >= 0 || (option->type == TYPE_LEVEL && parse_integer(text, 10, number) &&
                       *number >= option->min && *number <= option->max))
        return true;
    return error_set(cause, "is not one of: %s", option->choices);
}

static bool parse_number(const struct option_spec *option, struct text text, bool in_flag,
                         int64_t *number, struct error *cause) {
    if (option->type == TYPE_OCTAL)
        return parse_integer(text, 8, number) || error_set(cause, "is not an octal number");
    if (option->type == TYPE_NUMBER || option->type == TYPE_PORT)
        return parse_integer(text, 10, number) ||
               error_set(cause, "is not a whole number in plain digits");
    return parse_amount(option, text, in_flag, number, cause);
}

bool value_parse(const struct option_spec *option, struct text text, bool in_flag,
                 struct quantity *quantity, struct error *cause) {
    *quantity = (struct quantity){0};
    if (option->type == TYPE_SWITCH) {
        int64_t index = word_index("no yes off on false true 0 1", text);
        quantity->number = index % 2;
        return index >= 0 || error_set(cause, "is neither yes nor no");
    }
    if (option->choices)
        return parse_choice(option, text, &quantity->number, cause);
    if (option->type == TYPE_MEMORY && memchr(text.data, '%', text.length))
        return parse_share(text, &quantity->share, cause);
    if (!parse_number(option, text, in_flag, &quantity->number, cause))
        return false;
    if (quantity->number < option->min || quantity->number > option->max)
        return error_set(cause, "is out of range (%s to %s)", value_spell(option, option->min).text,
                         value_spell(option, option->max).text);
    return true;
}

struct spelled value_spell(const struct option_spec *option, int64_t number) {
    struct spelled spelled;
    bool is_size = option->type == TYPE_SIZE || option->type == TYPE_MEMORY;
    if (option->type == TYPE_SWITCH || option->choices) {
        struct text word = word_at(option->choices ?: "no yes", number - option->min);
        snprintf(spelled.text, sizeof spelled.text, "%.*s", TEXT_FORMAT(word));
    } else if (number != 0 && (is_size || option->type == TYPE_DURATION)) {
        const struct unit *unit = is_size ? size_units : time_units;
        while (number % unit->factor != 0)
            unit++;
        snprintf(spelled.text, sizeof spelled.text, "%" PRId64 "%.*s", number / unit->factor,
                 TEXT_FORMAT(word_at(unit->names, 0)));
    } else if (option->type == TYPE_OCTAL) {
        snprintf(spelled.text, sizeof spelled.text, "%" PRIo64, (uint64_t)number);
    } else {
        snprintf(spelled.text, sizeof spelled.text, "%" PRId64, number);
    }
    return spelled;
}

_Static_assert(sizeof(enum config_policy) == sizeof(unsigned), "choices are stored as unsigned");

int64_t value_get(const struct option_spec *option, const void *owner) {
    const void *field = value_field(option, owner);
    if (option->type == TYPE_SWITCH)
        return *(const bool *)field;
    return option->type == TYPE_CHOICE ? *(const unsigned *)field : *(const int64_t *)field;
}

void value_put(const struct option_spec *option, void *owner, int64_t number) {
    void *field = value_field(option, owner);
    if (option->type == TYPE_SWITCH)
        *(bool *)field = number != 0;
    else if (option->type == TYPE_CHOICE)
        *(unsigned *)field = (unsigned)number;
    else
        *(int64_t *)field = number;
}

/* A string field seen as a list of none or one. */
static struct string_list strings_of(const struct option_spec *option, const void *owner) {
    if (option_is_list(option))
        return *(struct string_list *)value_field(option, owner);
    char **string = value_field(option, owner);
    return (struct string_list){string, *string != NULL};
}

bool value_equal(const struct option_spec *option, const void *a, const void *b) {
    if (option_is_numeric(option))
        return value_get(option, a) == value_get(option, b);
    struct string_list first = strings_of(option, a);
    struct string_list second = strings_of(option, b);
    bool equal = first.count == second.count;
    for (size_t i = 0; equal && i < first.count; i++)
        equal = strcmp(first.items[i], second.items[i]) == 0;
    return equal;
}

void value_clear(const struct option_spec *option, void *owner) {
    if (option_is_list(option)) {
        string_list_clear(value_field(option, owner));
    } else if (option_is_string(option)) {
        char **string = value_field(option, owner);
        free(*string);
        *string = NULL;
    }
}

bool value_copy(const struct option_spec *option, void *to, const void *from) {
    if (option_is_numeric(option)) {
        value_put(option, to, value_get(option, from));
        return true;
    }
    value_clear(option, to);
    struct string_list strings = strings_of(option, from);
    if (option_is_string(option) && strings.count > 0) {
        char **string = value_field(option, to);
        *string = strdup(strings.items[0]);
        return *string != NULL;
    }
    for (size_t i = 0; i < strings.count; i++)
        if (!string_list_append(value_field(option, to), text_of(strings.items[i])))
            return false;
    return true;
}

bool string_list_append(struct string_list *list, struct text item) {
    char **items = reallocarray(list->items, list->count + 1, sizeof *items);
    if (!items)
        return false;
    list->items = items;
    items[list->count] = strndup(item.data, item.length);
    if (!items[list->count])
        return false;
    list->count++;
    return true;
}

void string_list_clear(struct string_list *list) {
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
    *list = (struct string_list){0};
}

void string_list_join(const struct string_list *list, const char *between, char *out, size_t size) {
    out[0] = '\0';
    for (size_t i = 0; i < list->count; i++) {
        size_t used = strlen(out);
        snprintf(out + used, size - used, "%s%s", i > 0 ? between : "", list->items[i]);
    }
}
