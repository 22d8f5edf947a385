#include "upstream/url.h"

#include <arpa/inet.h>
#include <ctype.h>
#include <stdlib.h>

/* Takes one byte, or the escape of one, off the front of `rest`. */
static char take_decoded(struct text *rest) {
    const char *at = rest->data;
    bool escaped = rest->length >= 3 && at[0] == '%' && isxdigit((unsigned char)at[1]) &&
                   isxdigit((unsigned char)at[2]);
    size_t taken = escaped ? 3 : 1;
    *rest = (struct text){at + taken, rest->length - taken};
    if (!escaped)
        return at[0];
    return (char)strtol((char[]){at[1], at[2], '\0'}, NULL, 16);
}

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
        out[length] = take_decoded(&rest);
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
        return error_set(error, "upstream: {key} and {id} may only come after the host and port");
    const char *at_sign = memrchr(authority.data, '@', authority.length);
    if (at_sign && !parse_credentials(url, start, at_sign, error))
        return false;
    start = at_sign ? at_sign + 1 : start;
    return parse_host_and_port(url, (struct text){start, (size_t)(url->path - start)}, error);
}

bool url_check_template(const char *template, struct error *error) {
    const char *brace = strpbrk(template, "{}");
    if (!brace)
        return error_set(error, "upstream: the URL's path needs {key} or {id}");
    while (brace) {
        struct text rest = text_of(brace);
        if (!take_word(&rest, "{key}") && !take_word(&rest, "{id}"))
            return error_set(error, "upstream: the only placeholders are {key} and {id}");
        brace = strpbrk(rest.data, "{}");
    }
    return true;
}

struct text url_expand(char *out, size_t size, struct text template,
                       const struct upstream_request *request, enum url_style style) {
    char encoded[TEXT_PERCENT_SIZE(KEY_MAX)];
    size_t length = 0;
    INVARIANT(request->key.length <= KEY_MAX && request->id.length <= KEY_MAX);
    while (template.length) {
        char byte = 0;
        struct text piece = {&byte, 1};
        if (template.data[0] == '{') {
            bool is_id = take_word(&template, "{id}");
            bool is_key = !is_id && take_word(&template, "{key}");
            INVARIANT(is_id || is_key);
            piece = is_id ? request->id : request->key;
            if (style == URL_ENCODED)
                piece = text_of(text_percent_encode(encoded, piece));
        } else if (style == URL_RAW) {
            byte = take_decoded(&template);
        } else {
            const char *brace = memchr(template.data, '{', template.length);
            piece = (struct text){template.data,
                                  brace ? (size_t)(brace - template.data) : template.length};
            template = (struct text){piece.data + piece.length, template.length - piece.length};
        }
        if (piece.length >= size - length)
            return (struct text){0};
        if (piece.length)
            memcpy(out + length, piece.data, piece.length);
        length += piece.length;
    }
    out[length] = '\0';
    return (struct text){out, length};
}
