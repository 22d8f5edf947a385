#include "server/environment.h"

#include <stdlib.h>

static struct text name_of(const char *entry) {
    return (struct text){entry, strcspn(entry, "=")};
}

/* Returns the whole "NAME=value", or NULL. */
static const char *find(char *const *environment, struct text name) {
    for (; *environment; environment++)
        if (text_equal(name_of(*environment), name))
            return *environment;
    return NULL;
}

char **environment_for_reload(char *const *offered, char *const *own) {
    const char *credentials = find(own, text_of("CREDENTIALS_DIRECTORY"));
    size_t count = credentials ? 1 : 0;
    size_t bytes = credentials ? strlen(credentials) + 1 : 0;
    for (char *const *entry = offered; *entry; entry++) {
        count++;
        bytes += strlen(*entry) + 1;
    }
    char **copy = malloc((count + 1) * sizeof *copy + bytes);
    if (!copy)
        return NULL;

    /* The strings follow the array. Of two entries with one name, the first counts. */
    char **slot = copy;
    char *space = (char *)(copy + count + 1);
    if (credentials) {
        *slot++ = space;
        space = stpcpy(space, credentials) + 1;
    }
    for (char *const *entry = offered; *entry; entry++) {
        *slot++ = space;
        space = stpcpy(space, *entry) + 1;
    }
    *slot = NULL;
    return copy;
}

static bool is_for_a_library(struct text name) {
    static const char *const prefixes[] = {"PG", "KRB5", "SSL_CERT_", "OPENSSL_", "MALLOC_CONF"};
    /* libpq has PGPASSWORD and the like; a name such as PG_PASSWORD is the operator's own. */
    if (text_starts_with(name, text_of("PG_")))
        return false;
    for (size_t i = 0; i < COUNT_OF(prefixes); i++)
        if (text_starts_with(name, text_of(prefixes[i])))
            return true;
    return false;
}

/* The name of a library's variable that `one` has, and `other` lacks or gives another value. */
static struct text first_unmatched(char *const *one, char *const *other) {
    for (; *one; one++) {
        struct text name = name_of(*one);
        if (!is_for_a_library(name))
            continue;
        const char *match = find(other, name);
        if (!match || strcmp(match, *one) != 0)
            return name;
    }
    return text_of("");
}

struct text environment_changed_for_libraries(char *const *wanted, char *const *own) {
    struct text set_or_changed = first_unmatched(wanted, own);
    return set_or_changed.length ? set_or_changed : first_unmatched(own, wanted);
}
