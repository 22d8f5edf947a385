#include "config/reading.h"

#include <ctype.h>
#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>
#include <unistd.h>

enum { CACHE_NAME_MAX = 64, QUOTABLE_MAX = 32, PATH_SHOWN_MAX = 250 };

/* ---- Messages ---- */

static struct spelled describe(const struct reading *reading, const struct option_spec *option) {
    if (reading->at.source == SOURCE_VARIABLE)
        return option_spell(option->name, SPELLING_VARIABLE);
    if (reading->at.source != SOURCE_FLAG && !reading->in_flag)
        return option_spell(option->name, SPELLING_FILE);
    struct spelled name = option_spell(option->name, SPELLING_FLAG);
    size_t length = strlen(name.text);
    if (option->letter)
        snprintf(name.text + length, sizeof name.text - length, " (-%c)", option->letter);
    return name;
}

bool reading_fail(struct reading *reading, const struct option_spec *option, const char *format,
                  ...) {
    struct error cause;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause.text, sizeof cause.text, format, arguments);
    va_end(arguments);

    struct error place = {""};
    if (reading->at.source == SOURCE_FILE) {
        const char *file = reading->config->file;
        size_t hidden = strlen(file) - min_u64(strlen(file), PATH_SHOWN_MAX);
        error_set(&place, "%s%s:%u: ", hidden ? "..." : "", file + hidden, reading->at.line);
    }
    if (!option)
        return error_set(reading->error, "%s%s", place.text, cause.text);
    return error_set(reading->error, "%s%s: %s", place.text, describe(reading, option).text,
                     cause.text);
}

bool reading_fail_unknown(struct reading *reading, const char *kind,
                          const struct suggestion *suggestion, enum spelling spelling) {
    struct text wrong = suggestion->wrong;
    const char *dashes = spelling == SPELLING_FLAG ? "--" : "";
    if (wrong.length > QUOTABLE_MAX || !scan_is_word(wrong, suggestion->best != NULL, "_-. "))
        return reading_fail(reading, NULL, "unknown %s", kind);
    if (!suggestion->best)
        return reading_fail(reading, NULL, "unknown %s \"%s%.*s\"", kind, dashes,
                            TEXT_FORMAT(wrong));
    return reading_fail(reading, NULL, "unknown %s \"%s%.*s\"; did you mean \"%s\"?", kind, dashes,
                        TEXT_FORMAT(wrong), option_spell(suggestion->best, spelling).text);
}

bool reading_out_of_memory(struct reading *reading) {
    return error_set(reading->error, "out of memory");
}

bool config_notice(struct config *config, struct error *error, const char *format, ...) {
    char notice[1024];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(notice, sizeof notice, format, arguments);
    va_end(arguments);
    return string_list_append(&config->notices, text_of(notice)) ||
           error_set(error, "out of memory");
}

/* ---- Sections ---- */

static void set_defaults(enum option_scope scope, void *owner) {
    OPTION_EACH(option) {
        struct quantity quantity;
        struct error cause;
        if (option->scope != scope || !option->initial)
            continue;
        bool valid = value_parse(option, text_of(option->initial), false, &quantity, &cause);
        INVARIANT(valid);
        value_put(option, owner, quantity.number);
    }
}

static bool add_cache(struct reading *reading, struct text name) {
    struct config *config = reading->config;
    size_t index = config->cache_count;
    struct section *sections = reallocarray(reading->caches, index + 1, sizeof *sections);
    if (!sections)
        return false;
    reading->caches = sections;
    struct cache_config *caches = reallocarray(config->caches, index + 1, sizeof *caches);
    if (!caches)
        return false;
    config->caches = caches;
    config->cache_count++;
    sections[index] = (struct section){.start = reading->at};
    caches[index] = (struct cache_config){.name = strndup(name.data, name.length)};
    set_defaults(SCOPE_CACHE, &caches[index]);
    return caches[index].name != NULL;
}

bool reading_open_cache(struct reading *reading, struct text name) {
    const struct config *config = reading->config;
    if (name.length > CACHE_NAME_MAX || !scan_is_word(name, true, "_.-"))
        return reading_fail(reading, NULL,
                            "a cache's name is 1 to %d letters, digits, \"_\", \".\" or \"-\"",
                            CACHE_NAME_MAX);
    for (reading->cache = 0; reading->cache < config->cache_count; reading->cache++) {
        const char *known = config->caches[reading->cache].name;
        if (strlen(known) == name.length && strncasecmp(known, name.data, name.length) == 0)
            return true;
    }
    if (config->cache_count == CACHES_MAX)
        return reading_fail(reading, NULL, "more than %d caches", CACHES_MAX);
    return add_cache(reading, name) || reading_out_of_memory(reading);
}

bool reading_begin(struct reading *reading, const char *directory) {
    struct config *config = calloc(1, sizeof *config);
    reading->config = config;
    if (!config)
        return reading_out_of_memory(reading);
    config->references = 1;
    set_defaults(SCOPE_SERVER, config);
    /* Without a working directory, only relative paths are refused. */
    config->directory = directory ? strdup(directory) : getcwd(NULL, 0);
    if (!config->directory && errno == ENOMEM)
        return reading_out_of_memory(reading);
    return reading_open_cache(reading, text_of("default"));
}

struct config *reading_end(struct reading *reading, bool succeeded) {
    free(reading->caches);
    string_list_clear(&reading->tuning);
    if (succeeded)
        return reading->config;
    config_release(reading->config);
    return NULL;
}

struct origin *reading_origin(struct reading *reading, const struct option_spec *option) {
    struct section *section =
        option->scope == SCOPE_SERVER ? &reading->server : &reading->caches[reading->cache];
    return &section->given[option - option_table];
}

const char *reading_variable(const struct reading *reading, struct text name) {
    for (char *const *entry = reading->environment; entry && *entry; entry++)
        if (strncmp(*entry, name.data, name.length) == 0 && (*entry)[name.length] == '=')
            return *entry + name.length + 1;
    return NULL;
}

/* ---- Values ---- */

bool reading_set_path(struct reading *reading, char **path, struct text value) {
    const struct config *config = reading->config;
    struct text folder = text_of("");
    if (!scan_accept(&value, "/")) {
        if (reading->at.source == SOURCE_FILE)
            folder =
                (struct text){config->file, (size_t)(strrchr(config->file, '/') - config->file)};
        else if (!config->directory)
            return reading_fail(reading, NULL,
                                "a path is relative, but the working directory is gone");
        else if (strcmp(config->directory, "/") != 0)
            folder = text_of(config->directory);
    }
    char *joined;
    if (asprintf(&joined, "%.*s/%.*s", TEXT_FORMAT(folder), TEXT_FORMAT(value)) < 0)
        return reading_out_of_memory(reading);
    free(*path);
    *path = joined;
    return true;
}

static bool check_text(struct reading *reading, const struct option_spec *option,
                       struct text value) {
    const char *allowed = option->type == TYPE_SQL ? "\t\r\n" : "\t";
    for (size_t i = 0; i < value.length; i++)
        if (iscntrl((unsigned char)value.data[i]) && !scan_is_one_of(value.data[i], allowed))
            return reading_fail(reading, option, "holds a line break or other control character");
    if (option->max > 0 && value.length > (size_t)option->max)
        return reading_fail(reading, option, "is longer than %d byte%s", (int)option->max,
                            option->max == 1 ? "" : "s");
    if (option->type == TYPE_HEADERS &&
        (scan_word(&value, true, "!#$%&'*+-.^_`|~").length == 0 || !scan_accept(&value, ":")))
        return reading_fail(reading, option, "must have the form Name: value");
    return true;
}

static bool store_addresses(struct reading *reading, const struct option_spec *option,
                            struct string_list *list, struct text rest) {
    while (rest.length > 0) {
        struct text address = scan_trim(scan_field(&rest, ","));
        if (address.length == 0)
            return reading_fail(reading, option, "has an empty address");
        if (!string_list_append(list, address))
            return reading_out_of_memory(reading);
    }
    return true;
}

static bool append_path(struct reading *reading, struct string_list *list, struct text value) {
    if (!string_list_append(list, value))
        return reading_out_of_memory(reading);
    return reading_set_path(reading, &list->items[list->count - 1], value);
}

static bool store_text(struct reading *reading, const struct option_spec *option, void *owner,
                       struct text value) {
    void *field = value_field(option, owner);
    if (option->type == TYPE_PATH)
        return reading_set_path(reading, field, value);
    if (option->type == TYPE_PATHS)
        return append_path(reading, field, value);
    if (option->type == TYPE_ADDRESSES)
        return store_addresses(reading, option, field, value);
    if (option->type == TYPE_HEADERS)
        return string_list_append(field, value) || reading_out_of_memory(reading);
    value_clear(option, owner);
    *(char **)field = strndup(value.data, value.length);
    return *(char **)field || reading_out_of_memory(reading);
}

static bool check_number(struct reading *reading, const struct option_spec *option,
                         struct text value, struct quantity *quantity) {
    struct error cause;
    value = scan_trim(value);
    if (value_parse(option, value, reading->in_flag, quantity, &cause))
        return true;
    if (reading->expanded || value.length > QUOTABLE_MAX || !scan_is_word(value, true, " .,%+-_"))
        return reading_fail(reading, option, "the value %s", cause.text);
    return reading_fail(reading, option, "\"%.*s\" %s", TEXT_FORMAT(value), cause.text);
}

bool reading_assign(struct reading *reading, const struct option_spec *option, struct text value) {
    struct quantity quantity = {0};
    bool numeric = option_is_numeric(option);
    if (value.length == 0)
        return reading_fail(reading, option, "has no value");
    if (!(numeric ? check_number(reading, option, value, &quantity)
                  : check_text(reading, option, value)))
        return false;

    struct origin *origin = reading_origin(reading, option);
    if (origin->source > reading->at.source)
        return true;
    if (origin->source == SOURCE_FILE && !reading->in_flag && !option_is_list(option))
        return reading_fail(reading, option, "is already set on line %u", origin->line);
    *origin = reading->at;
    origin->share = quantity.share;

    struct config *config = reading->config;
    void *owner = option->scope == SCOPE_SERVER ? (void *)config : &config->caches[reading->cache];
    if (!numeric)
        return store_text(reading, option, owner, value);
    value_put(option, owner, quantity.number);
    return true;
}
