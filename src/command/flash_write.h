/* What a write may have to wait for when there is flash: for room to be made in memory, and for the
 * old value that an append, prepend or incr builds on. Inside executor_begin. */
#pragma once
#include "command/session.h"

/* For a request that is about to add a value to the cache. Returns true if the session now waits,
 * and is to try the request again when woken. No request waits for longer than flash_timeout. */
bool flash_write_must_wait(struct session *session, const struct cache *cache);
/* In place of write_execute. */
bool flash_write_execute(struct session *session, struct step *step);
/* When the session closes. */
void flash_write_abandon(struct session *session);
