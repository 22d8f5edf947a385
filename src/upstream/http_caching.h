/* What a reply's head means to a shared cache, after RFC 9111 and RFC 5861. The table in
 * docs/http.md gives the same rules. No I/O and no libcurl.
 *
 * Durations are in milliseconds, and `wall` is clock_wall when the head arrived. */
#pragma once
#include "upstream/drivers.h"
#include "upstream/http_head.h"

enum { HTTP_CONDITION_SIZE = VALIDATOR_MAX + 32 };

#define HTTP_NO_STALE_LIMIT (TTL_SECONDS_MAX * 1000)

enum upstream_status http_outcome(unsigned status, enum upstream_operation operation);
bool http_is_redirect(unsigned status);
/* Whether the origin turned down the credentials. */
bool http_is_unauthorized(unsigned status);

/* As upstream_reply's `ttl`. `delay` is how long the reply took, which adds to its age. */
int64_t http_ttl(const struct http_head *head, int64_t wall, int64_t delay);
/* How long past its expiry the value may stand in for a failed load. */
int64_t http_stale_limit(const struct http_head *head);
/* 0 if the origin named no time. */
int64_t http_retry_after(const struct http_head *head, int64_t wall);

/* Packs the ETag and the date into VALIDATOR_MAX bytes at `out`; empty if there is neither. */
struct text http_validator(const struct http_head *head, char *out);
/* Unpacks a validator into header lines, and returns how many. */
size_t http_conditions(struct text validator, char lines[2][HTTP_CONDITION_SIZE]);
/* Whether a 304 is about the value that `validator` came with, and not about another version. */
bool http_confirms(const struct http_head *head, struct text validator);
