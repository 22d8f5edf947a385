#include "upstream/url.h"

#include <arpa/inet.h>
#include <ctype.h>

#include "config/template.h"

static bool take_word(struct text *rest, const char *word) {
    size_t length = strlen(word);
    if (!text_starts_with(*rest, (struct text){word, length}))
        return false;
    *rest = (struct text){rest->data + length, rest->length - length};
    return true;
}

static bool decode_credential(char *out, const char *start, const char *end, struct error *error) {
    struct text rest = {start, (size_t)(end - start)};
    for (size_t length = 0; rest.length; length++) {
        if (length == URL_CREDENTIAL_MAX)
            return error_set(error, "upstream: a user or password is longer than %d bytes",
                             URL_CREDENTIAL_MAX);
        out[length] = template_take_decoded(&rest);
        if (iscntrl((unsigned char)out[length]))
            return error_set(error, "upstream: a user or password holds a control character");
    }
    return true;
}

static bool parse_credentials(struct url *url, const char *start, const char *end,
                              struct error *error) {
    const char *colon = memchr(start, ':', (size_t)(end - start));
    url->has_credentials = true;
    return decode_credential(url->user, start, colon ? colon : end, error) &&
           decode_credential(url->password, colon ? colon + 1 : end, end, error);
}

bool url_valid_host(const char *host) {
    struct in6_addr address;
    if (strchr(host, ':'))
        return inet_pton(AF_INET6, host, &address) == 1;
    for (const char *at = host; *at; at++)
        if (!isalnum((unsigned char)*at) && !strchr("-._", *at))
            return false;
    return host[0] != '\0' && host[0] != '-';
}

static bool parse_host_and_port(struct url *url, struct text rest, struct error *error) {
    bool bracketed = take_word(&rest, "[");
    const char *end = memchr(rest.data, bracketed ? ']' : ':', rest.length);
    size_t length = end ? (size_t)(end - rest.data) : rest.length;
    if (length <= URL_HOST_MAX)
        memcpy(url->host, rest.data, length);
    rest = (struct text){rest.data + length, rest.length - length};
    if (!url_valid_host(url->host) || (bracketed && !take_word(&rest, "]")))
        return error_set(error, "upstream: the URL needs a host name in ASCII or an IP address");
    if (!rest.length)
        return true;
    uint32_t port = 0;
    if (!take_word(&rest, ":") || !text_to_u32(rest, &port) || !port || port > UINT16_MAX)
        return error_set(error, "upstream: the port must be a number from 1 to 65535 "
                                "(in a password, write / as %%2F and ? as %%3F)");
    url->port = (uint16_t)port;
    return true;
}

bool url_parse(struct url *url, const char *string, uint16_t default_port, struct error *error) {
    *url = (struct url){.port = default_port};
    const char *start = strstr(string, "://");
    INVARIANT(start);
    if (strlen(string) > URL_MAX)
        return error_set(error, "upstream: the URL is longer than %d bytes", URL_MAX);
    for (const char *at = string; *at; at++)
        if (!isgraph((unsigned char)*at) || *at == '#')
            return error_set(error, "upstream: percent-encode the URL's spaces, control "
                                    "characters, # signs and bytes outside ASCII");
    start += strlen("://");
    url->path = start + strcspn(start, "/?");
    struct text authority = {start, (size_t)(url->path - start)};
    if (memchr(authority.data, '{', authority.length))
        return error_set(
            error,
            "upstream: {key}, {id} and a pattern's parts may only come after the host and port");
    const char *at_sign = memrchr(authority.data, '@', authority.length);
    if (at_sign && !parse_credentials(url, start, at_sign, error))
        return false;
    start = at_sign ? at_sign + 1 : start;
    return parse_host_and_port(url, (struct text){start, (size_t)(url->path - start)}, error);
}

bool url_check_template(const char *template, struct error *error) {
    if (!strpbrk(template, "{}"))
        return error_set(error,
                         "upstream: the URL's path needs {key} or {id}, or a pattern's part");
    for (struct text rest = text_of(template), name; rest.length;) {
        struct text text = pattern_next_name(&rest, &name);
        if (memchr(text.data, '{', text.length) || memchr(text.data, '}', text.length))
            return error_set(error, "upstream: the only placeholders are {key}, {id} and a "
                                    "pattern's parts; write other braces as %%7B and %%7D");
    }
    return true;
}

bool url_check_placeholders(const struct cache_config *config, struct error *error) {
    struct error cause;
    const struct pattern *pattern = config->pattern ? &config->keys : NULL;
    return template_check(text_of(config->upstream), pattern, &cause) ||
           error_set(error, "upstream: %s", cause.text);
}

bool url_check_no_placeholders(const struct cache_config *config, struct error *error) {
    if (!config->pattern)
        return true;
    if (!pattern_has_placeholder(&config->keys, text_of("id")))
        return error_set(error, "pattern: name one of the parts {id}, which the queries get as $1");
    for (struct text rest = text_of(config->upstream), name; rest.length;) {
        pattern_next_name(&rest, &name);
        if (pattern_has_placeholder(&config->keys, name))
            return error_set(error, "upstream: this URL names a database, and takes no part of a "
                                    "key; the queries get {id} as $1");
    }
    return true;
}

static struct key_parts parts_of(const struct upstream_request *request) {
    if (request->pattern)
        return pattern_take_apart(request->pattern, request->key);
    return (struct key_parts){.key = request->key, .id = request->id};
}

static bool is_only_slashes(struct text value) {
    for (size_t i = 0; i < value.length; i++)
        if (value.data[i] != '/' && value.data[i] != '\\')
            return false;
    return true;
}

bool url_path_loses_a_value(const char *template, const struct upstream_request *request) {
    struct key_parts parts = parts_of(request);
    for (struct text path = {template, strcspn(template, "?")}, name, value; path.length;) {
        pattern_next_name(&path, &name);
        if (pattern_value(&parts, name, &value) && is_only_slashes(value))
            return true;
    }
    return false;
}

struct text url_expand(char *out, size_t size, struct text template,
                       const struct upstream_request *request, enum url_style style) {
    struct key_parts parts = parts_of(request);
    return template_fill(out, size, template, &parts,
                         style == URL_ENCODED ? TEMPLATE_ENCODE_VALUES : TEMPLATE_DECODE_TEXT);
}
