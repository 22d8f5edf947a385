/* A config while it is being read.
 *
 * Sources are read strongest first: flags, variables, the file. Each setting remembers where it was
 * given, so a weaker source's value is checked and then dropped, and a rule that is broken later
 * can point at a line. Every function that returns false has set `error`.
 *
 * Messages never quote free text, which may hold a password: only names, and short values of
 * numeric settings that did not come through ${NAME}. */
#pragma once
#include "config/scan.h"
#include "config/value.h"

enum source { SOURCE_NONE, SOURCE_FILE, SOURCE_VARIABLE, SOURCE_FLAG };

struct origin {
    enum source source;
    unsigned line;
    uint32_t share; /* of a percentage, until it is resolved */
};

struct section {
    struct origin start;
    struct origin given[OPTIONS_MAX]; /* by row of the table */
};

struct reading {
    struct config *config;
    char *const *environment;
    struct error *error;
    enum config_action action;

    struct origin at; /* what is being read */
    size_t cache;     /* the one that cache settings go to */
    bool in_flag;     /* flag syntax, on the command line or in a memcached.conf */
    bool expanded;    /* the value came through ${NAME} */

    struct section server;
    struct section *caches;    /* parallel to config->caches */
    struct string_list tuning; /* names of memcached options that have no effect */
};

/* `directory` is NULL for the current one. Call reading_end afterwards, even if this fails. */
bool reading_begin(struct reading *reading, const char *directory);
/* Returns the config if all went well, and otherwise frees it. */
struct config *reading_end(struct reading *reading, bool succeeded);

/* Makes the named cache current, and creates it if it is new. */
bool reading_open_cache(struct reading *reading, struct text name);
bool reading_assign(struct reading *reading, const struct option_spec *option, struct text value);
/* Replaces `*path`. A relative one starts at the file's folder or at the working directory. */
bool reading_set_path(struct reading *reading, char **path, struct text value);
/* Where the server's or the current cache's setting was given. */
struct origin *reading_origin(struct reading *reading, const struct option_spec *option);
/* NULL if it is not set. */
const char *reading_variable(const struct reading *reading, struct text name);

/* Sets the error to the file and line if there is one, then the setting's name unless that is NULL,
 * then the cause. */
bool reading_fail(struct reading *reading, const struct option_spec *option, const char *format,
                  ...) PRINTF_LIKE(3, 4);
/* "unknown KIND", with the name if that cannot be a secret, and the suggestion if there is one. */
bool reading_fail_unknown(struct reading *reading, const char *kind,
                          const struct suggestion *suggestion, enum spelling spelling);
bool reading_out_of_memory(struct reading *reading);
bool config_notice(struct config *config, struct error *error, const char *format, ...)
    PRINTF_LIKE(3, 4);

/* The sources, each in the file of its name, and the rules that tie settings together. */
bool flags_read(struct reading *reading, char *const *words, size_t count);
/* For one of memcached's options that is accepted, and has no effect. */
bool flags_note_tuning(struct reading *reading, const char *name);
bool flash_files_is_extstore_option(struct text name);
bool flash_files_read_extstore_option(struct reading *reading, struct text name, struct text value);
bool flash_files_check(struct reading *reading);
bool variables_read(struct reading *reading);
/* Notes misspelt variables, except those that `file` refers to. */
bool variables_note_unknown(struct reading *reading, struct text file);
bool file_read(struct reading *reading, struct text contents);
bool memcached_conf_owns(struct text line);
bool memcached_conf_read(struct reading *reading, struct text line);
bool rules_apply(struct reading *reading);
