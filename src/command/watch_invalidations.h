/* `watch invalidations`: sends the change log to a follower. docs/following.md has the format. */
#pragma once
#include "command/session.h"

/* `words` are those after "invalidations". */
void watch_invalidations_begin(struct session *session, const struct request *request,
                               struct text words);
