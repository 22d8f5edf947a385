#include "upstream/http_caching.h"

#include <stdio.h>

bool http_is_redirect(unsigned status) {
    return status == 301 || status == 302 || status == 303 || status == 307 || status == 308;
}

bool http_is_unauthorized(unsigned status) {
    return status == 401 || status == 407;
}

/* Any other status is about one key, so that no client can open the breaker by its choice of keys.
 */
static bool blames_origin(unsigned status) {
    return status >= 500 || status == 408 || status == 429 || http_is_unauthorized(status);
}

static bool is_absent(unsigned status) {
    return status == 404 || status == 410;
}

static enum upstream_status outcome_of_load(unsigned status) {
    if (status == 200 || status == 203)
        return UPSTREAM_OK;
    if (status == 204 || is_absent(status))
        return UPSTREAM_NOT_FOUND;
    if (status == 304)
        return UPSTREAM_NOT_MODIFIED;
    /* A healthy origin that denies or has moved a resource has outdated the stored value. */
    return status >= 300 ? UPSTREAM_WITHDRAWN : UPSTREAM_REFUSED;
}

enum upstream_status http_outcome(unsigned status, enum upstream_operation operation) {
    if (blames_origin(status))
        return UPSTREAM_FAILED;
    if (operation == UPSTREAM_LOAD)
        return outcome_of_load(status);
    if (status / 100 == 2 || (operation == UPSTREAM_DELETE && is_absent(status)))
        return UPSTREAM_OK;
    return UPSTREAM_REFUSED;
}

/* Measured from the reply's own Date if it has one, so that the two clocks need not agree. */
static int64_t time_until(const struct http_head *head, int64_t date, int64_t wall) {
    int64_t now = head->date == HTTP_ABSENT ? wall : head->date * 1000;
    return max_i64(date * 1000 - now, 0);
}

static int64_t lifetime_of(const struct http_head *head, int64_t wall) {
    if (head->shared_max_age != HTTP_ABSENT)
        return head->shared_max_age * 1000;
    if (head->max_age != HTTP_ABSENT)
        return head->max_age * 1000;
    if (head->expires != HTTP_ABSENT)
        return time_until(head, head->expires, wall);
    return UPSTREAM_NO_TTL;
}

int64_t http_ttl(const struct http_head *head, int64_t wall, int64_t delay) {
    if (head->forbids_keeping)
        return 0;
    int64_t lifetime = lifetime_of(head, wall);
    if (lifetime == UPSTREAM_NO_TTL)
        return UPSTREAM_NO_TTL;
    int64_t age = max_i64(head->age, 0) * 1000 + delay;
    return max_i64(lifetime - age, 0);
}

int64_t http_stale_limit(const struct http_head *head) {
    if (head->forbids_stale || head->forbids_keeping)
        return 0;
    if (head->stale_if_error != HTTP_ABSENT)
        return head->stale_if_error * 1000;
    return HTTP_NO_STALE_LIMIT;
}

int64_t http_retry_after(const struct http_head *head, int64_t wall) {
    if (head->retry_date != HTTP_ABSENT)
        return time_until(head, head->retry_date, wall);
    return max_i64(head->retry_delay, 0) * 1000;
}

/* The ETag, a newline and the date. The date is left out if both do not fit. */
struct text http_validator(const struct http_head *head, char *out) {
    const struct http_field *etag = &head->etag;
    const struct http_field *date = &head->last_modified;
    char *end = mempcpy(out, etag->data, etag->length);
    if (date->length && etag->length + 1 + date->length <= VALIDATOR_MAX) {
        *end++ = '\n';
        end = mempcpy(end, date->data, date->length);
    }
    return (struct text){out, (size_t)(end - out)};
}

/* Takes the ETag off the front of a validator, or after that the date. Either may be empty. */
static struct text take_part(struct text *validator) {
    if (!validator->length)
        return text_of("");
    const char *newline = memchr(validator->data, '\n', validator->length);
    size_t length = newline ? (size_t)(newline - validator->data) : validator->length;
    struct text part = {validator->data, length};
    length += newline != NULL;
    *validator = (struct text){validator->data + length, validator->length - length};
    return part;
}

size_t http_conditions(struct text validator, char lines[2][HTTP_CONDITION_SIZE]) {
    static const char *const names[] = {"If-None-Match", "If-Modified-Since"};
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct text part = take_part(&validator);
        if (http_field_is_valid(part))
            snprintf(lines[count++], HTTP_CONDITION_SIZE, "%s: %.*s", names[i], (int)part.length,
                     part.data);
    }
    return count;
}

/* nginx marks an ETag as weak when it compresses the body, but not in the 304 for that body. */
static struct text without_weak_mark(struct text etag) {
    if (text_starts_with(etag, text_of("W/")))
        return (struct text){etag.data + 2, etag.length - 2};
    return etag;
}

bool http_confirms(const struct http_head *head, struct text validator) {
    struct text old_etag = take_part(&validator);
    struct text old_date = take_part(&validator);
    struct text etag = {head->etag.data, head->etag.length};
    struct text date = {head->last_modified.data, head->last_modified.length};
    if (head->has_etag)
        return etag.length && text_equal(without_weak_mark(etag), without_weak_mark(old_etag));
    return !date.length || !old_date.length || text_equal(date, old_date);
}
