/* Collects a reply's body into a blob, and decodes it if it is gzip.
 *
 * zlib is called here, and not by libcurl, because libcurl takes a gzip stream that stops halfway
 * for a whole one. */
#pragma once
#include "upstream/http_head.h"

/* Starts zeroed. */
struct http_body {
    struct blob *blob; /* its length is the room so far, until http_body_finish */
    size_t length;     /* of what has been collected, after decoding */
    size_t limit;
    struct reserve_claim *claim;
    struct z_stream_s *gzip;
    bool gzip_ended; /* the bytes so far are a whole stream, and its checksum is right */
    struct upstream_reply failure; /* has a cause once a function below has returned false */
};

/* `limit` bounds the decoded length. The memory is taken as blob_create takes it. */
bool http_body_begin(struct http_body *body, const struct http_head *head, size_t limit,
                     struct reserve_claim *claim);
bool http_body_add(struct http_body *body, struct text bytes);
/* After this, `blob` is the value. */
bool http_body_finish(struct http_body *body);
/* Leaves it zeroed. */
void http_body_clear(struct http_body *body);
