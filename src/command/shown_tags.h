/* An entry's tags as another larder gets them: in the reply to its load, or with a write-through.
 */
#pragma once
#include "command/session.h"

/* The entry's own tags, which may be TAGS_UNKNOWN, and those that its cache gives the key. They
 * are packed in `set`, or TAGS_UNKNOWN if together they are too many. */
struct text shown_tags(struct tag_set *set, const struct cache *cache, struct text key,
                       struct text own);

/* Answers a read that is WITH_TAGS, and any other as protocol_reply does. */
void shown_tags_reply(struct executor *executor, struct output *output,
                      const struct request *request, const struct result *result, struct text own);
