#include "command/credentials.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/openssl.h"

enum { USERS_MAX = 1024 };

struct login {
    unsigned char user[SHA256_DIGEST_LENGTH], password[SHA256_DIGEST_LENGTH];
};

struct credentials {
    size_t count;
    struct login logins[USERS_MAX];
};

static bool digest(struct login *login, struct text user, struct text password) {
    return openssl.SHA256((const unsigned char *)user.data, user.length, login->user) &&
           openssl.SHA256((const unsigned char *)password.data, password.length, login->password);
}

/* Returns what is wrong with the line, or NULL. */
static const char *add_line(struct credentials *credentials, struct text line) {
    while (line.length &&
           (line.data[line.length - 1] == '\n' || line.data[line.length - 1] == '\r'))
        line.length--;
    if (!line.length)
        return NULL;
    const char *colon = memchr(line.data, ':', line.length);
    if (!colon || colon == line.data || colon == line.data + line.length - 1)
        return "expected user:password";
    if (credentials->count == USERS_MAX)
        return "more than 1024 users";
    struct text user = {line.data, (size_t)(colon - line.data)};
    struct text password = {colon + 1, line.length - user.length - 1};
    return digest(&credentials->logins[credentials->count++], user, password)
               ? NULL
               : "SHA-256 is not available";
}

static bool read_lines(struct credentials *credentials, FILE *file, const char *path,
                       struct error *error) {
    struct text order_mark = text_of("\xef\xbb\xbf");
    char *buffer = NULL;
    size_t size = 0;
    size_t number = 0;
    const char *problem = NULL;
    for (ssize_t length; !problem && (length = getline(&buffer, &size, file)) > 0; number++) {
        size_t skipped =
            !number && text_starts_with((struct text){buffer, (size_t)length}, order_mark)
                ? order_mark.length
                : 0;
        problem = add_line(credentials, (struct text){buffer + skipped, (size_t)length - skipped});
    }
    int cause = errno;
    if (buffer)
        openssl.OPENSSL_cleanse(buffer, size);
    free(buffer);
    if (problem)
        return error_set(error, "%s:%zu: %s", path, number, problem);
    if (!feof(file))
        return error_set(error, "cannot read the credentials file %s: %s", path, strerror(cause));
    return credentials->count || error_set(error, "%s: no user:password line", path);
}

bool credentials_load(const struct config *config, struct credentials **credentials,
                      struct error *error) {
    const char *path = config->sasl ? config->sasl_file : config->auth_file;
    *credentials = NULL;
    if (!path)
        return true;
    if (!openssl_load(error))
        return false;
    FILE *file = fopen(path, "re");
    if (!file)
        return error_set(error, "cannot read the credentials file %s: %s", path, strerror(errno));
    struct credentials *loaded = calloc(1, sizeof *loaded);
    bool valid = loaded ? read_lines(loaded, file, path, error) : error_set(error, "out of memory");
    fclose(file);
    if (valid)
        *credentials = loaded;
    else
        credentials_destroy(loaded);
    return valid;
}

void credentials_destroy(struct credentials *credentials) {
    free(credentials);
}

bool credentials_check(const struct credentials *credentials, struct text user,
                       struct text password) {
    struct login offered;
    if (!digest(&offered, user, password))
        return false;
    unsigned matches = 0;
    for (size_t i = 0; i < credentials->count; i++)
        matches |= openssl.CRYPTO_memcmp(&offered, &credentials->logins[i], sizeof offered) == 0;
    return matches;
}
