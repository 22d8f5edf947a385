/* The server that a cache's URL names, and what every request to it has in common. */
#pragma once
#include "upstream/libcurl.h"
#include "upstream/url.h"

struct http_origin {
    const struct cache_config *config;
    struct url url;
    bool secure;
    char root[URL_HOST_MAX + 32]; /* the URL up to its path, without credentials */
    struct curl_slist *headers;
    struct curl_slist *write_headers;
};

/* The origin starts zeroed, and needs destroying even if this fails. */
bool http_origin_init(struct http_origin *origin, const struct cache_config *config,
                      struct error *error);
void http_origin_destroy(struct http_origin *origin);

/* Returns the URL that a redirect from the URL `from` leads to, for the caller to free. It is NULL
 * if `location` cannot be read, or names another scheme, host or port. */
char *http_origin_locate(const struct http_origin *origin, const char *from, const char *location);
