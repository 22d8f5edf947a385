/* What HTTP's paths, status lines and header fields mean to a cache. No I/O and no libcurl. */
#pragma once
#include "upstream/upstream.h"

enum { HTTP_TARGET_SIZE = 8192, HTTP_CONDITION_SIZE = VALIDATOR_MAX + 32 };

/* Writes the path and query for a request, with a NUL, into HTTP_TARGET_SIZE bytes. Returns NULL,
 * or the cause if the key would name some other path. */
const char *http_target(char *out, const char *template, const struct upstream_request *request);

struct http_field {
    size_t length;
    char data[VALIDATOR_MAX - 1];
};

/* A reply's head, so far. Numbers are -1 when absent. */
struct http_head {
    unsigned status;
    bool complete;
    bool keep;
    int64_t content_length;
    int64_t max_age, shared_max_age, age;
    struct http_field etag, last_modified;
};

void http_head_init(struct http_head *head);
/* Takes one line, with or without its ending. A status line starts the head afresh. */
void http_head_add(struct http_head *head, struct text line);
/* Milliseconds, as upstream_reply's `ttl`. */
int64_t http_head_ttl(const struct http_head *head);
/* Packs the ETag and the date into VALIDATOR_MAX bytes at `out`; empty if there is neither. */
struct text http_head_validator(const struct http_head *head, char *out);
/* Unpacks a validator into header lines, and returns how many. */
size_t http_conditions(struct text validator, char lines[2][HTTP_CONDITION_SIZE]);

enum upstream_status http_outcome(unsigned status, const struct upstream_request *request);
