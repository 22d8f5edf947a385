#include "upstream/http_message.h"

#include <ctype.h>
#include <stdio.h>
#include <strings.h>

#include "upstream/drivers.h"
#include "upstream/url.h"

/* Servers such as nginx decode %2F before they resolve dot segments, and some take \ for /. */
static size_t separator_length(const char *at) {
    if (*at == '/')
        return 1;
    return *at == '%' && (strncmp(at, "%2F", 3) == 0 || strncmp(at, "%5C", 3) == 0) ? 3 : 0;
}

static bool has_dot_segment(const char *path) {
    for (const char *at = path; *at && *at != '?'; at++) {
        const char *segment = at + separator_length(at);
        if (segment == at || *segment != '.')
            continue;
        const char *end = segment + (segment[1] == '.' ? 2 : 1);
        if (!*end || *end == '?' || separator_length(end))
            return true;
    }
    return false;
}

/* With nothing but slashes in its place, /users/{id} would name the folder. */
static bool vanishes(struct text value, const char *placeholder, const char *template) {
    for (size_t i = 0; i < value.length; i++)
        if (value.data[i] != '/' && value.data[i] != '\\')
            return false;
    return memmem(template, strcspn(template, "?"), placeholder, strlen(placeholder)) != NULL;
}

const char *http_target(char *out, const char *template, const struct upstream_request *request) {
    if (!url_expand(out, HTTP_TARGET_SIZE, text_of(template), request, URL_ENCODED).data)
        return "the key makes the URL too long";
    if (vanishes(request->id, "{id}", template) || vanishes(request->key, "{key}", template) ||
        has_dot_segment(out))
        return "the key would change the URL's path";
    return NULL;
}

static struct text trim(struct text text) {
    while (text.length && isspace((unsigned char)text.data[text.length - 1]))
        text.length--;
    while (text.length && isspace((unsigned char)text.data[0]))
        text = (struct text){text.data + 1, text.length - 1};
    return text;
}

/* Takes what comes before the first separator outside quotes, and drops the separator. */
static struct text take_until(struct text *rest, char separator) {
    size_t length = 0;
    for (bool quoted = false; length < rest->length; length++) {
        char byte = rest->data[length];
        if (byte == separator && !quoted)
            break;
        if (byte == '"')
            quoted = !quoted;
        else if (byte == '\\' && quoted && length + 1 < rest->length)
            length++;
    }
    struct text taken = {rest->data, length};
    length += length < rest->length;
    *rest = (struct text){rest->data + length, rest->length - length};
    return trim(taken);
}

static bool is_named(struct text text, const char *name) {
    return text.length == strlen(name) && strncasecmp(text.data, name, text.length) == 0;
}

/* Stops growing at TTL_SECONDS_MAX. Anything but digits gives 0, which for a lifetime is stale. */
static int64_t parse_number(struct text text) {
    if (text.length >= 2 && text.data[0] == '"' && text.data[text.length - 1] == '"')
        text = (struct text){text.data + 1, text.length - 2};
    int64_t number = 0;
    for (size_t i = 0; i < text.length; i++) {
        if (!isdigit((unsigned char)text.data[i]))
            return 0;
        number = min_i64(number * 10 + (text.data[i] - '0'), TTL_SECONDS_MAX);
    }
    return number;
}

static void keep_shorter(int64_t *lifetime, struct text value) {
    int64_t seconds = parse_number(value);
    *lifetime = *lifetime < 0 ? seconds : min_i64(*lifetime, seconds);
}

/* With an argument, no-cache and private are about header fields, which are never kept. */
static void add_cache_control(struct http_head *head, struct text directives) {
    while (directives.length) {
        struct text argument = take_until(&directives, ',');
        struct text name = take_until(&argument, '=');
        if (is_named(name, "max-age"))
            keep_shorter(&head->max_age, trim(argument));
        else if (is_named(name, "s-maxage"))
            keep_shorter(&head->shared_max_age, trim(argument));
        else if (is_named(name, "no-store") ||
                 (!argument.length && (is_named(name, "no-cache") || is_named(name, "private"))))
            head->keep = false;
    }
}

static bool fits_in_header(struct text value) {
    for (size_t i = 0; i < value.length; i++)
        if (iscntrl((unsigned char)value.data[i]))
            return false;
    return value.length > 0 && value.length < VALIDATOR_MAX;
}

static void set_field(struct http_field *field, struct text value) {
    field->length = fits_in_header(value) ? value.length : 0;
    memcpy(field->data, value.data, field->length);
}

void http_head_init(struct http_head *head) {
    head->status = 0;
    head->complete = false;
    head->keep = true;
    head->content_length = head->max_age = head->shared_max_age = head->age = -1;
    head->etag.length = head->last_modified.length = 0;
}

void http_head_add(struct http_head *head, struct text line) {
    if (head->complete) /* a trailer */
        return;
    line = trim(line);
    if (!line.length) {
        head->complete = head->status >= 200;
        return;
    }
    if (head->status < 200 && text_starts_with(line, text_of("HTTP/"))) {
        http_head_init(head);
        text_next_word(&line);
        head->status = (unsigned)min_i64(parse_number(text_next_word(&line)), 999);
        return;
    }
    struct text name = take_until(&line, ':');
    struct text value = trim(line);
    if (is_named(name, "content-length"))
        head->content_length = parse_number(value);
    else if (is_named(name, "cache-control"))
        add_cache_control(head, value);
    else if (is_named(name, "age"))
        head->age = parse_number(take_until(&value, ','));
    else if (is_named(name, "etag"))
        set_field(&head->etag, value);
    else if (is_named(name, "last-modified"))
        set_field(&head->last_modified, value);
}

int64_t http_head_ttl(const struct http_head *head) {
    int64_t lifetime = head->shared_max_age >= 0 ? head->shared_max_age : head->max_age;
    if (!head->keep)
        return 0;
    if (lifetime < 0)
        return UPSTREAM_NO_TTL;
    return max_i64(lifetime - max_i64(head->age, 0), 0) * 1000;
}

/* The ETag, a newline and the date. The date is left out if both do not fit. */
struct text http_head_validator(const struct http_head *head, char *out) {
    const struct http_field *etag = &head->etag;
    const struct http_field *date = &head->last_modified;
    char *end = mempcpy(out, etag->data, etag->length);
    if (date->length && etag->length + 1 + date->length <= VALIDATOR_MAX) {
        *end++ = '\n';
        end = mempcpy(end, date->data, date->length);
    }
    return (struct text){out, (size_t)(end - out)};
}

size_t http_conditions(struct text validator, char lines[2][HTTP_CONDITION_SIZE]) {
    static const char *const names[] = {"If-None-Match", "If-Modified-Since"};
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(names) && validator.length; i++) {
        const char *newline = memchr(validator.data, '\n', validator.length);
        size_t length = newline ? (size_t)(newline - validator.data) : validator.length;
        if (fits_in_header((struct text){validator.data, length}))
            snprintf(lines[count++], HTTP_CONDITION_SIZE, "%s: %.*s", names[i], (int)length,
                     validator.data);
        length += newline != NULL;
        validator = (struct text){validator.data + length, validator.length - length};
    }
    return count;
}

/* A status that one key can provoke is a refusal, so that no client can open the breaker. */
enum upstream_status http_outcome(unsigned status, const struct upstream_request *request) {
    bool absent = status == 404 || status == 410;
    if (request->operation == UPSTREAM_LOAD) {
        if (status == 200)
            return UPSTREAM_OK;
        if (status == 304 && request->validator.length)
            return UPSTREAM_NOT_MODIFIED;
        if (absent)
            return UPSTREAM_NOT_FOUND;
    } else if (status / 100 == 2 || (absent && request->operation == UPSTREAM_DELETE)) {
        return UPSTREAM_OK;
    }
    bool unwell = status >= 500 || status == 401 || status == 407 || status == 408 || status == 429;
    return unwell ? UPSTREAM_FAILED : UPSTREAM_REFUSED;
}
