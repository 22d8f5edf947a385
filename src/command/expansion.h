/* Replies with values that are kept compressed. A short one is expanded on the stack and copied,
 * like any short value. A long one is expanded into a blob, which is bulk in the reserve until the
 * client has read it, so the request must first take that much: a thousand slow clients cannot turn
 * a kilobyte into a gigabyte. Inside an epoch, holding no lock. */
#pragma once
#include "command/session.h"

#define EXPANSION_SHORT_MOST (8 * KIB)

struct expansion {
    struct value plain;
    char room[EXPANSION_SHORT_MOST];
};

/* Whether the reply to this request has the value's bytes, and they must be expanded. */
static inline bool expansion_needed(const struct request *request, const struct value *value) {
    return UNLIKELY(value->dictionary != VALUE_PLAIN) && request_reads_value(request);
}

/* The bulk that the caller is to hold while it calls expansion_begin; 0 for a short value. */
static inline size_t expansion_bulk(const struct value *value) {
    return value->length > EXPANSION_SHORT_MOST ? blob_footprint(value->length) : 0;
}

/* Gives the result the value's bytes, which last until expansion_end. False if the allocator
 * refuses or the frame is damaged; the read is then a miss, and expansion_end is still due. */
bool expansion_begin(struct expansion *expansion, const struct cache *cache,
                     const struct value *value, struct result *result);
void expansion_end(struct expansion *expansion);
