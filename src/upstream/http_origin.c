#include "upstream/drivers.h"

#ifdef HAVE_CURL
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "upstream/http_origin.h"
#include "upstream/http_target.h"

static bool header_is(const char *line, const char *name) {
    return strncasecmp(line, name, strlen(name)) == 0 && line[strlen(name)] == ':';
}

/* The error gives the line's number alone, as it may hold a token. */
static bool check_header(const char *line, size_t number, struct error *error) {
    const char *at = line;
    while (isalnum((unsigned char)*at) || (*at && strchr("!#$%&'*+-.^_`|~", *at)))
        at++;
    if (at == line || *at != ':')
        return error_set(error, "header %zu must have the form Name: value", number);
    for (; *at; at++)
        if (iscntrl((unsigned char)*at) && *at != '\t')
            return error_set(error, "header %zu holds a control character", number);
    if (header_is(line, "Content-Length") || header_is(line, "Transfer-Encoding"))
        return error_set(error, "header %zu sets the body's framing, which is larder's to set",
                         number);
    return true;
}

static bool append(struct curl_slist **list, const char *line) {
    struct curl_slist *longer = libcurl.slist_append(*list, line);
    if (longer)
        *list = longer;
    return longer != NULL;
}

static bool add_header(struct http_origin *origin, const char *line) {
    return append(&origin->headers, line) && append(&origin->write_headers, line);
}

static bool is_configured(const struct http_origin *origin, const char *name) {
    const struct string_list *lines = &origin->config->headers;
    for (size_t i = 0; i < lines->count; i++)
        if (header_is(lines->items[i], name))
            return true;
    return false;
}

static bool add_default_headers(struct http_origin *origin) {
    /* A request without Accept-Encoding accepts every encoding. */
    if (!is_configured(origin, "Accept-Encoding") &&
        !add_header(origin, "Accept-Encoding: identity"))
        return false;
    if (!is_configured(origin, "Content-Type") &&
        !append(&origin->write_headers, "Content-Type: application/octet-stream"))
        return false;
    /* An empty Expect saves the round trip for "100 Continue". */
    return append(&origin->write_headers, "Expect:");
}

static bool build_headers(struct http_origin *origin, struct error *error) {
    const struct string_list *lines = &origin->config->headers;
    for (size_t i = 0; i < lines->count; i++) {
        if (!check_header(lines->items[i], i + 1, error))
            return false;
        if (!add_header(origin, lines->items[i]))
            return error_set(error, CAUSE_NO_MEMORY);
    }
    return add_default_headers(origin) || error_set(error, CAUSE_NO_MEMORY);
}

static bool check_path(const char *template, struct error *error) {
    char target[HTTP_TARGET_SIZE];
    struct upstream_request sample = {.key = text_of("k"), .id = text_of("k")};
    if (!url_check_template(template, error))
        return false;
    return !http_target(target, template, &sample) ||
           error_set(error, "upstream: the URL's path may not have . or .. segments");
}

bool http_origin_init(struct http_origin *origin, const struct cache_config *config,
                      struct error *error) {
    struct url *url = &origin->url;
    origin->config = config;
    origin->secure = strncasecmp(config->upstream, "https:", strlen("https:")) == 0;
    if (!url_parse(url, config->upstream, origin->secure ? 443 : 80, error) ||
        !check_path(url->path, error))
        return false;
    bool bracketed = strchr(url->host, ':') != NULL;
    snprintf(origin->root, sizeof origin->root, "%s://%s%s%s:%u", origin->secure ? "https" : "http",
             bracketed ? "[" : "", url->host, bracketed ? "]" : "", url->port);
    return build_headers(origin, error);
}

void http_origin_destroy(struct http_origin *origin) {
    libcurl.slist_free_all(origin->headers);
    libcurl.slist_free_all(origin->write_headers);
}

/* NULL if the URL has no such part. The caller passes it to libcurl.free. */
static char *part_of(CURLU *url, CURLUPart part) {
    char *text = NULL;
    libcurl.url_get(url, part, &text, CURLU_DEFAULT_PORT);
    return text;
}

static bool have_same_origin(CURLU *first, CURLU *second) {
    static const CURLUPart parts[] = {CURLUPART_SCHEME, CURLUPART_HOST, CURLUPART_PORT};
    bool same = true;
    for (size_t i = 0; same && i < COUNT_OF(parts); i++) {
        char *of_first = part_of(first, parts[i]);
        char *of_second = part_of(second, parts[i]);
        same = of_first && of_second && strcasecmp(of_first, of_second) == 0;
        libcurl.free(of_first);
        libcurl.free(of_second);
    }
    return same;
}

/* Only the path and the query are taken, so the result cannot lead anywhere but to the origin. */
static char *below_root(const struct http_origin *origin, CURLU *url) {
    char *path = part_of(url, CURLUPART_PATH);
    char *query = part_of(url, CURLUPART_QUERY);
    char *joined = NULL;
    if (path && path[0] == '/' &&
        asprintf(&joined, "%s%s%s%s", origin->root, path, query ? "?" : "", query ? query : "") < 0)
        joined = NULL;
    libcurl.free(path);
    libcurl.free(query);
    return joined;
}

char *http_origin_locate(const struct http_origin *origin, const char *from, const char *location) {
    CURLU *start = libcurl.url();
    CURLU *end = libcurl.url();
    /* Setting a second URL resolves it against the first. */
    bool resolved = start && end && libcurl.url_set(start, CURLUPART_URL, from, 0) == CURLUE_OK &&
                    libcurl.url_set(end, CURLUPART_URL, from, 0) == CURLUE_OK &&
                    libcurl.url_set(end, CURLUPART_URL, location,
                                    CURLU_URLENCODE | CURLU_ALLOW_SPACE) == CURLUE_OK;
    char *url = resolved && have_same_origin(start, end) ? below_root(origin, end) : NULL;
    libcurl.url_cleanup(start);
    libcurl.url_cleanup(end);
    return url;
}
#endif
