/* A config's life: loading, reloading and sharing. */
#include "config/config.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "config/encoding.h"
#include "config/reading.h"

#define FILE_MAX (4 * MIB)

/* ---- Loading ---- */

static bool read_contents(struct reading *reading, struct text bytes) {
    struct error cause;
    reading->at = (struct origin){.source = SOURCE_FILE};
    char *decoded = encoding_decode(bytes, &reading->at.line, &cause);
    if (!decoded)
        return reading_fail(reading, NULL, "%s", cause.text);
    struct text contents = text_of(decoded);
    bool valid = file_read(reading, contents) && variables_note_unknown(reading, contents);
    if (valid && scan_trim(contents).length == 0)
        valid =
            config_notice(reading->config, reading->error, "%s is empty", reading->config->file);
    free(decoded);
    return valid;
}

static bool read_file(struct reading *reading) {
    const char *path = reading->config->file;
    if (!path)
        return variables_note_unknown(reading, text_of(""));
    FILE *file = fopen(path, "rbe");
    if (!file)
        return error_set(reading->error, "cannot read %s: %s", path, strerror(errno));
    char *bytes = malloc(FILE_MAX + 1);
    size_t length = bytes ? fread(bytes, 1, FILE_MAX + 1, file) : 0;
    bool valid;
    if (!bytes || ferror(file))
        valid = error_set(reading->error, "cannot read %s: %s", path, strerror(errno));
    else if (length > FILE_MAX)
        valid = error_set(reading->error, "%s is larger than %zum", path, FILE_MAX / MIB);
    else
        valid = read_contents(reading, (struct text){bytes, length});
    free(bytes);
    fclose(file);
    return valid;
}

static bool read_variables(struct reading *reading) {
    reading->at = (struct origin){.source = SOURCE_VARIABLE};
    return variables_read(reading);
}

static struct config *load(struct reading *reading, const char *directory, int argc,
                           char *const *argv) {
    reading->at = (struct origin){.source = SOURCE_FLAG};
    bool valid = reading_begin(reading, directory) &&
                 (argc < 2 || flags_read(reading, argv + 1, (size_t)argc - 1));
    if (valid && reading->action <= CONFIG_CHECK)
        valid = read_variables(reading) && read_file(reading) && rules_apply(reading);
    return reading_end(reading, valid);
}

struct config *config_load(int argc, char *const *argv, char *const *environment,
                           enum config_action *action, struct error *error) {
    struct reading reading = {.environment = environment, .error = error};
    struct config *config = load(&reading, NULL, argc, argv);
    *action = reading.action;
    return config;
}

struct config *config_parse(struct text contents, char *const *environment, struct error *error) {
    struct reading reading = {.environment = environment, .error = error};
    bool valid = reading_begin(&reading, "/") &&
                 reading_set_path(&reading, &reading.config->file, text_of("/larder.conf")) &&
                 read_variables(&reading) && read_contents(&reading, contents) &&
                 rules_apply(&reading);
    return reading_end(&reading, valid);
}

/* ---- Reloading ---- */

struct config *config_reload(const struct config *running, int argc, char *const *argv,
                             char *const *environment, struct error *error) {
    struct reading reading = {.environment = environment, .error = error};
    struct config *fresh = load(&reading, running->directory, argc, argv);
    if (!fresh || config_keep_fixed(fresh, running, error))
        return fresh;
    config_release(fresh);
    return NULL;
}

/* The files of a login or of TLS may move, but a reload turns neither on nor off. */
static bool needs_restart(const struct option_spec *option, const struct config *fresh,
                          const struct config *running) {
    const void *field = value_field(option, fresh);
    if (field == &fresh->auth_file)
        return !fresh->auth_file != !running->auth_file;
    if (field == &fresh->sasl_file)
        return fresh->sasl != running->sasl;
    if ((option->traits & TRAIT_TLS) && fresh->tls.enabled != running->tls.enabled)
        return true;
    return !(option->traits & TRAIT_RELOADS);
}

bool config_keep_fixed(struct config *fresh, const struct config *running, struct error *error) {
    bool fixed[OPTIONS_MAX] = {false};
    OPTION_EACH(option) {
        fixed[option - option_table] = option->scope == SCOPE_SERVER &&
                                       needs_restart(option, fresh, running) &&
                                       !value_equal(option, fresh, running);
    }
    OPTION_EACH(option) {
        if (!fixed[option - option_table])
            continue;
        if (!value_copy(option, fresh, running) ||
            !string_list_append(&fresh->awaiting_restart, text_of(option->name)))
            return error_set(error, "out of memory");
        if (!config_notice(fresh, error, "%s keeps its value until a restart", option->name))
            return false;
    }
    return true;
}

bool config_cache_equal(const struct cache_config *a, const struct cache_config *b) {
    OPTION_EACH(option) {
        if (option->scope == SCOPE_CACHE && !value_equal(option, a, b))
            return false;
    }
    return a->own_store == b->own_store && strcmp(a->name, b->name) == 0;
}

/* ---- Sharing ---- */

struct config *config_retain(struct config *config) {
    atomic_fetch_add_explicit(&config->references, 1, memory_order_relaxed);
    return config;
}

static void clear_settings(enum option_scope scope, void *owner) {
    OPTION_EACH(option) {
        if (option->scope == scope)
            value_clear(option, owner);
    }
}

void config_release(struct config *config) {
    if (!config || atomic_fetch_sub_explicit(&config->references, 1, memory_order_acq_rel) > 1)
        return;
    for (size_t i = 0; i < config->cache_count; i++) {
        clear_settings(SCOPE_CACHE, &config->caches[i]);
        free(config->caches[i].name);
    }
    clear_settings(SCOPE_SERVER, config);
    string_list_clear(&config->notices);
    string_list_clear(&config->awaiting_restart);
    free(config->caches);
    free(config->directory);
    free(config->file);
    free(config);
}
