/* Purges a tag, for the delete_tag command or for an ordinary delete of a key under tag_prefix. */
#pragma once
#include "command/session.h"

void delete_tag_begin(struct session *session, const struct request *request);

/* Whether a delete is meant as a purge. */
static inline bool delete_tag_is_meant(const struct session *session,
                                       const struct request *request) {
    const char *prefix = engine_config(session->engine)->tag_prefix;
    return UNLIKELY(prefix) && text_starts_with(request->key, text_of(prefix));
}
void delete_tag_by_prefix(struct session *session, const struct request *request);
