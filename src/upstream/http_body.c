#include "upstream/drivers.h"

#ifdef HAVE_CURL
#define ZLIB_CONST
#include <stdlib.h>
#include <zlib.h>

#include "upstream/http_body.h"

/* zlib's window of 32 KiB, and its tables. */
#define GZIP_FOOTPRINT (40 * KIB)
/* Adding 16 makes zlib expect gzip's header and checksum. */
#define GZIP_WINDOW_BITS (MAX_WBITS + 16)
#define CAUSE_BAD_GZIP "the gzip body is damaged or cut short"

static bool refuse(struct http_body *body, const char *cause) {
    body->failure = reply_of(UPSTREAM_REFUSED, cause);
    return false;
}

/* Grows by half at least, so that a long body is not copied once for each piece. */
static bool make_room(struct http_body *body, size_t needed) {
    if (needed > body->limit)
        return refuse(body, CAUSE_TOO_LARGE);
    bool has_room = true;
    if (!body->blob) {
        body->blob = blob_create_for_load(needed, body->claim);
        has_room = body->blob != NULL;
    } else if (needed > body->blob->length) {
        size_t roomy = max_u64(needed, body->blob->length + body->blob->length / 2);
        has_room = blob_resize(body->blob, min_u64(roomy, body->limit), body->claim);
    }
    if (!has_room)
        body->failure = reply_of(UPSTREAM_NO_MEMORY, CAUSE_NO_MEMORY);
    return has_room;
}

static bool append(struct http_body *body, struct text bytes) {
    if (!make_room(body, body->length + bytes.length))
        return false;
    blob_fill(body->blob, body->length, bytes.data, bytes.length);
    body->length += bytes.length;
    return true;
}

static bool begin_gzip(struct http_body *body) {
    z_stream *stream = calloc(1, sizeof *stream);
    if (!stream || inflateInit2(stream, GZIP_WINDOW_BITS) != Z_OK) {
        free(stream);
        return refuse(body, CAUSE_NO_MEMORY);
    }
    reserve_charge(GZIP_FOOTPRINT);
    body->gzip = stream;
    return true;
}

static bool append_gzip(struct http_body *body, struct text bytes) {
    z_stream *stream = body->gzip;
    char decoded[16 * KIB];
    stream->next_in = (const Bytef *)bytes.data;
    stream->avail_in = (uInt)bytes.length;
    for (bool more = bytes.length > 0; more;) {
        /* gzip allows several streams in a row, which make one value. */
        if (body->gzip_ended)
            inflateReset(stream);
        stream->next_out = (Bytef *)decoded;
        stream->avail_out = sizeof decoded;
        int result = inflate(stream, Z_NO_FLUSH);
        if (result != Z_OK && result != Z_STREAM_END && result != Z_BUF_ERROR)
            return refuse(body, result == Z_MEM_ERROR ? CAUSE_NO_MEMORY : CAUSE_BAD_GZIP);
        if (!append(body, (struct text){decoded, sizeof decoded - stream->avail_out}))
            return false;
        body->gzip_ended = result == Z_STREAM_END;
        bool may_hold_output = !stream->avail_out && !body->gzip_ended;
        more = stream->avail_in || may_hold_output;
    }
    return true;
}

bool http_body_begin(struct http_body *body, const struct http_head *head, size_t limit,
                     struct reserve_claim *claim) {
    body->limit = limit;
    body->claim = claim;
    int64_t length = head->has_transfer_encoding ? HTTP_ABSENT : head->content_length;
    if (length == 0) /* some servers name a coding even for no bytes */
        return true;
    if (head->coding == HTTP_OTHER_CODING)
        return refuse(body, "the body has an encoding other than gzip");
    if (head->coding == HTTP_GZIP)
        return begin_gzip(body);
    if (length == HTTP_ABSENT || make_room(body, (size_t)length))
        return true;
    body->failure.memory_wanted = (size_t)length;
    return false;
}

bool http_body_add(struct http_body *body, struct text bytes) {
    return body->gzip ? append_gzip(body, bytes) : append(body, bytes);
}

bool http_body_finish(struct http_body *body) {
    if (body->gzip && !body->gzip_ended)
        return refuse(body, CAUSE_BAD_GZIP);
    if (!make_room(body, body->length))
        return false;
    if (body->blob->length > body->length && !blob_resize(body->blob, body->length, NULL))
        body->blob->length = body->length;
    return true;
}

void http_body_clear(struct http_body *body) {
    if (body->gzip) {
        inflateEnd(body->gzip);
        free(body->gzip);
        reserve_release(GZIP_FOOTPRINT);
    }
    blob_release(body->blob);
    *body = (struct http_body){0};
}
#endif
