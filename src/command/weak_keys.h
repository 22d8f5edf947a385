/* The keys that a connection has written to weak caches, so that its entries can go when it does.
 * It is a set of hashes: the entry itself names its owner, so a stale member does no harm. Members
 * whose entries have gone are dropped whenever the set would grow. */
#pragma once
#include "command/session.h"

/* False if there is no memory. */
bool weak_keys_add(struct session *session, const struct cache *cache, uint64_t hash);
/* For a session that closes: its keys become the executor's orphans. */
void weak_keys_give_up(struct session *session);
/* Removes some of the orphans' entries. Returns true if there are more. */
bool weak_keys_remove_orphans(struct executor *executor);
