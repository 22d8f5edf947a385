/* The one table of settings. Flags, variables, the file, --help, `stats settings` and reloading all
 * follow from it, so a new setting is a field in config.h and a row in options.c. */
#pragma once
#include "config/config.h"

enum { OPTIONS_MAX = 128 };

enum option_scope { SCOPE_SERVER, SCOPE_CACHE };

enum option_type {
    TYPE_SWITCH,    /* bool */
    TYPE_CHOICE,    /* an enum, by name */
    TYPE_LEVEL,     /* uint64_t, by name or by number */
    TYPE_NUMBER,    /* uint64_t */
    TYPE_PORT,      /* int64_t */
    TYPE_OCTAL,     /* uint64_t */
    TYPE_SIZE,      /* uint64_t */
    TYPE_MEMORY,    /* uint64_t: a size or a percentage */
    TYPE_DURATION,  /* int64_t */
    TYPE_TEXT,      /* char * */
    TYPE_PATH,      /* char *, made absolute */
    TYPE_PATHS,     /* struct string_list, each made absolute */
    TYPE_SQL,       /* char * */
    TYPE_ADDRESSES, /* struct string_list, split at commas */
    TYPE_HEADERS,   /* struct string_list */
};

enum option_trait {
    /* A [server] setting that a reload changes; every cache setting reloads without this. */
    TRAIT_RELOADS = 1,
    TRAIT_EXTENDED = 2,     /* memcached has it as -o NAME */
    TRAIT_LOADER = 4,       /* needs an upstream */
    TRAIT_STORE = 8,        /* gives a cache a store of its own */
    TRAIT_TLS = 16,         /* needs ssl_enabled */
    TRAIT_LIVE = 32,        /* commands change it, so config_each_setting leaves it out */
    TRAIT_FLAG = 64,        /* a cache setting that a flag or variable gives the default cache */
    TRAIT_COUNTS = 128,     /* its memcached flag adds one each time */
    TRAIT_NUMBER_STAT = 256 /* `stats settings` shows the level's number */
};

struct option_spec {
    const char *name;
    enum option_scope scope;
    enum option_type type;
    size_t offset; /* into struct config or struct cache_config */
    const char *description;
    const char *initial; /* the default, as the file would spell it */
    int64_t min, max;    /* of the value, or of the length of a text */
    const char *choices; /* separated by spaces; the first stands for `min` */
    /* The unit of a bare number in a flag, such as MIB for `-m 64`, or 0 if it is the field's own
     * unit. In a variable or the file such a number would be ambiguous, and is refused. */
    int64_t flag_unit;
    unsigned traits;
    char letter;           /* memcached's short flag */
    const char *long_flag; /* memcached's long flag, where that is not `name` */
    const char *implies; /* the value that `letter` and `long_flag` set, if they take no argument */
    const char *stat;    /* the name in `stats settings`, where that is not `name` */
};

extern const struct option_spec option_table[];
extern const size_t option_count;

#define OPTION_EACH(option)                                                                        \
    for (const struct option_spec *(option) = option_table;                                        \
         (option) < option_table + option_count; (option)++)

/* Names ignore letter case, and do not tell "_", "-" and " " apart. */
bool option_names_equal(struct text name, const char *known);
const struct option_spec *option_find(enum option_scope scope, struct text name);
/* The same, among the settings that flags and variables can give. */
const struct option_spec *option_find_flag(struct text name);
/* Writes the name as the file, a flag or a variable spells it. */
enum spelling { SPELLING_FILE, SPELLING_FLAG, SPELLING_VARIABLE };
struct spelled {
    char text[48];
};
struct spelled option_spell(const char *name, enum spelling spelling);

static inline bool option_has_flag(const struct option_spec *option) {
    return option->scope == SCOPE_SERVER || (option->traits & TRAIT_FLAG);
}
static inline bool option_is_list(const struct option_spec *option) {
    return option->type == TYPE_ADDRESSES || option->type == TYPE_HEADERS ||
           option->type == TYPE_PATHS;
}
static inline bool option_is_string(const struct option_spec *option) {
    return option->type == TYPE_TEXT || option->type == TYPE_PATH || option->type == TYPE_SQL;
}
static inline bool option_is_numeric(const struct option_spec *option) {
    return !option_is_list(option) && !option_is_string(option);
}

/* Collects the known name that is nearest to a wrong one. Starts with only `wrong` set. */
struct suggestion {
    struct text wrong;
    const char *best; /* NULL while nothing is near */
    size_t distance;
};
void suggestion_consider(struct suggestion *suggestion, const char *known);
