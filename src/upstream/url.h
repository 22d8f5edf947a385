/* An upstream's URL, and the placeholders in it, which config/pattern.h defines. */
#pragma once
#include "upstream/upstream.h"

enum { URL_MAX = 2048, URL_HOST_MAX = 255, URL_CREDENTIAL_MAX = 512 };

struct url {
    char host[URL_HOST_MAX + 1]; /* without the brackets of an IPv6 address */
    uint16_t port;
    bool has_credentials;
    char user[URL_CREDENTIAL_MAX + 1]; /* these two are percent-decoded */
    char password[URL_CREDENTIAL_MAX + 1];
    const char *path; /* the rest of the parsed string, from its first '/' or '?' */
};

/* Reads scheme://[user[:password]@]host[:port][path]. The error never quotes the URL. */
bool url_parse(struct url *url, const char *string, uint16_t default_port, struct error *error);
/* A name in ASCII, or an IP address without brackets. */
bool url_valid_host(const char *host);

/* Checks that the template has a placeholder and no other braces. */
bool url_check_template(const char *template, struct error *error);
/* Checks that the cache's keys have a value for each placeholder in its URL. Call it only once the
 * driver has accepted the URL, as the error could otherwise quote a piece of a password. */
bool url_check_placeholders(const struct cache_config *config, struct error *error);
/* The same for a database, whose URL takes no placeholder, and whose queries need {id}. */
bool url_check_no_placeholders(const struct cache_config *config, struct error *error);

/* Whether a placeholder before the "?" stands for nothing, or for slashes alone. /users/{id} would
 * then name the folder. */
bool url_path_loses_a_value(const char *template, const struct upstream_request *request);

enum url_style {
    URL_ENCODED, /* values are percent-encoded, and the template is copied as it is */
    URL_RAW,     /* values are copied as they are, and the template is percent-decoded */
};

/* Fills in a template that passed the check, and adds a NUL. The data is NULL if that takes more
 * than `size` bytes. */
struct text url_expand(char *out, size_t size, struct text template,
                       const struct upstream_request *request, enum url_style style);
