/* Reads the head of an HTTP reply: its status line and the header fields that matter to a cache.
 * http_caching.h says what they mean. No I/O and no libcurl. */
#pragma once
#include "upstream/tag_lists.h"

#define HTTP_ABSENT (-1)

enum http_coding { HTTP_IDENTITY, HTTP_GZIP, HTTP_OTHER_CODING };

/* A field's value, kept to be sent back. It is empty if it is too long or has a control byte. */
struct http_field {
    size_t length;
    char data[VALIDATOR_MAX - 1];
};

/* Numbers are HTTP_ABSENT until their field is read. Durations are in seconds, and dates are in
 * seconds since 1970. */
struct http_head {
    unsigned status; /* 0 until the status line is read */
    bool complete;

    int64_t content_length;
    bool has_transfer_encoding;
    bool ambiguous_length; /* its fields disagree about where the body ends */
    enum http_coding coding;

    bool has_cache_control;
    bool forbids_keeping, forbids_stale;
    int64_t max_age, shared_max_age, stale_if_error, age;
    int64_t date, expires;
    int64_t retry_delay, retry_date; /* the two forms of Retry-After */
    bool has_etag;                   /* even one that `etag` cannot hold */
    struct http_field etag, last_modified;
    struct tag_list tags;

    /* A field may continue on the next line, so its value waits here until another line begins. */
    struct {
        void (*read)(struct http_head *head, struct text value); /* NULL if it is of no interest */
        size_t length;
        char data[VALIDATOR_MAX];
    } pending;
};

void http_head_init(struct http_head *head);
/* Takes one line, with or without its ending. A status line starts the head afresh, and an empty
 * line completes it, unless the status was an interim one (1xx). */
void http_head_add(struct http_head *head, struct text line);

/* Whether the text can be sent as a field's value, and fits in a struct http_field. */
bool http_field_is_valid(struct text value);
