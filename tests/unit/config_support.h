/* Short ways to load a config. Each result lasts until the next call. */
#pragma once
#include "config/config.h"

#define WORDS(...) ((const char *const[]){__VA_ARGS__, NULL})

/* Any argument may be NULL. `file` is saved, and named with --config. */
struct attempt {
    const char *const *flags;
    const char *const *variables;
    const char *file;
    size_t file_length; /* for a file that holds zeros */
};

/* Fails the test unless the config loads. */
#define LOADED(...) config_expect_loaded((struct attempt){__VA_ARGS__})
const struct config *config_expect_loaded(struct attempt attempt);
/* The same, keeping what only a restart can change in the previous result. */
#define RELOADED(...) config_expect_reloaded((struct attempt){__VA_ARGS__})
const struct config *config_expect_reloaded(struct attempt attempt);

/* Fails the test unless the config is refused with a message that holds `cause`. Returns it. */
#define REFUSED(cause, ...) config_expect_refused(cause, (struct attempt){__VA_ARGS__})
const char *config_expect_refused(const char *cause, struct attempt attempt);

/* The value in `stats settings`, or NULL. */
const char *config_setting(const struct config *config, const char *name);
size_t config_notices_with(const struct config *config, const char *words);

/* A checked fixture: each test runs in an empty folder of its own. */
void scratch_enter(void);
void scratch_leave(void);
/* Creates the folders on the way. */
void scratch_write(const char *path, struct text contents);
/* The absolute form of a path in that folder. */
const char *scratch_path(const char *path);
