#include "config_support.h"

#include <check.h>
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

static char folder[PATH_MAX / 2];
static struct config *current;
static struct error error;

void scratch_enter(void) {
    snprintf(folder, sizeof folder, "%s/larder-XXXXXX", getenv("TMPDIR") ?: "/tmp");
    ck_assert(mkdtemp(folder) && chdir(folder) == 0 && getcwd(folder, sizeof folder));
}

static int remove_entry(const char *path, const struct stat *status UNUSED, int type UNUSED,
                        struct FTW *walk UNUSED) {
    return remove(path);
}

void scratch_leave(void) {
    config_release(current);
    current = NULL;
    ck_assert(chdir("/") == 0 && nftw(folder, remove_entry, 8, FTW_DEPTH | FTW_PHYS) == 0);
}

const char *scratch_path(const char *path) {
    static char absolute[PATH_MAX];
    snprintf(absolute, sizeof absolute, "%s/%s", folder, path);
    return absolute;
}

void scratch_write(const char *path, struct text contents) {
    for (const char *slash = path; (slash = strchr(slash, '/')); slash++) {
        char parent[PATH_MAX];
        snprintf(parent, sizeof parent, "%s/%.*s", folder, (int)(slash - path), path);
        mkdir(parent, 0700);
    }
    FILE *file = fopen(scratch_path(path), "wb");
    ck_assert_ptr_nonnull(file);
    ck_assert_uint_eq(fwrite(contents.data, 1, contents.length, file), contents.length);
    ck_assert_int_eq(fclose(file), 0);
}

static struct config *try_loading(struct attempt attempt, const struct config *running) {
    const char *words[64] = {"larder"};
    int count = 1;
    if (attempt.file) {
        scratch_write("etc/larder.conf",
                      (struct text){attempt.file, attempt.file_length ?: strlen(attempt.file)});
        words[count++] = "--config=etc/larder.conf";
    }
    for (const char *const *flag = attempt.flags; flag && *flag; flag++)
        words[count++] = *flag;
    char *const *variables = (char *const *)attempt.variables;
    enum config_action action;
    return running ? config_reload(running, count, (char *const *)words, variables, &error)
                   : config_load(count, (char *const *)words, variables, &action, &error);
}

static const struct config *keep(struct config *config) {
    ck_assert_msg(config, "refused: %s", error.text);
    config_release(current);
    current = config;
    return config;
}

const struct config *config_expect_loaded(struct attempt attempt) {
    return keep(try_loading(attempt, NULL));
}

const struct config *config_expect_reloaded(struct attempt attempt) {
    return keep(try_loading(attempt, current));
}

const char *config_expect_refused(const char *cause, struct attempt attempt) {
    ck_assert_msg(!try_loading(attempt, NULL), "accepted, though: %s", cause);
    ck_assert_msg(strstr(error.text, cause), "<%s> lacks <%s>", error.text, cause);
    return error.text;
}

struct lookup {
    const char *name;
    unsigned found;
    char value[PATH_MAX];
};

static void visit(void *context, const char *name, const char *value) {
    struct lookup *lookup = context;
    ck_assert_str_ne(value, "");
    if (strcmp(name, lookup->name) == 0) {
        lookup->found++;
        snprintf(lookup->value, sizeof lookup->value, "%s", value);
    }
}

const char *config_setting(const struct config *config, const char *name) {
    static struct lookup lookup;
    lookup = (struct lookup){.name = name};
    config_each_setting(config, visit, &lookup);
    ck_assert_uint_le(lookup.found, 1);
    return lookup.found ? lookup.value : NULL;
}

size_t config_notices_with(const struct config *config, const char *words) {
    size_t count = 0;
    for (size_t i = 0; i < config->notices.count; i++)
        count += strstr(config->notices.items[i], words) != NULL;
    return count;
}
