/* A notice says that something has changed at a source, so that copies of it are out of date.
 * This file has its two written forms: a line of `watch invalidations`, and PostgreSQL's payload.
 */
#pragma once
#include "base/text.h"

enum notice_kind {
    NOTICE_KEY,
    NOTICE_PREFIX, /* of keys; an empty one stands for all */
    NOTICE_TAG,
    NOTICE_GAP, /* keys with this prefix may have changed, for notices have been missed */
};

enum {
    NOTICE_PATH_MAX = 16,
    NOTICE_ID_DIGITS = 16,
    NOTICE_LINE_MAX =
        TEXT_PERCENT_SIZE(KEY_MAX) + (NOTICE_PATH_MAX + 1) * (NOTICE_ID_DIGITS + 1) + 32,
};

/* A write-through names its writer in the meta protocol's opaque token: this, and then an id. */
#define NOTICE_WRITER_MARK "larder-"

struct notice {
    enum notice_kind kind;
    struct text text; /* the key or the prefix */
    uint64_t tag;     /* its hash */
    uint64_t writer;  /* the cache whose write-through this was, or 0 */
    /* The ids of the larders that it has come through, which keep it from circling for ever. */
    size_t path_length;
    uint64_t path[NOTICE_PATH_MAX];
};

/* Writes at most NOTICE_LINE_MAX bytes, without a line ending, and returns their end. */
char *notice_put(char *out, const struct notice *notice);
/* Reads what notice_put wrote. The notice's text goes into `bytes`. */
bool notice_read(struct notice *notice, struct text line, char bytes[KEY_MAX]);
/* Whether the notice on this line can concern a key with the prefix, which is percent-encoded. */
bool notice_line_concerns(struct text line, struct text encoded_prefix);
/* Reads `key K`, `tag T`, `prefix P` or `all`. The notice's text points into the payload. */
bool notice_read_payload(struct notice *notice, struct text payload);

/* Ids and hashes are written as NOTICE_ID_DIGITS hexadecimal digits. */
char *notice_put_id(char *out, uint64_t id);
bool notice_read_id(struct text text, uint64_t *id);
/* The writer that an opaque token names, or 0. */
uint64_t notice_read_writer(struct text opaque);
