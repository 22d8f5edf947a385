/* The keys that a connection has written to weak caches, so that its entries can go when it does.
 *
 * A weak entry carries an *owner* number, made of its session's id and a serial number. The session
 * keeps a record of each: the key's hash and the serial number. A record whose entry has gone, or
 * has another owner, does no harm, and is swept away later. Records lie in small chunks, and every
 * step works on a few chunks, however many keys there are. */
#pragma once
#include "command/session.h"

/* Makes room for one more record. False if there is no memory. The caller holds no lock. */
bool weak_keys_prepare(struct session *session);
/* After that, with the key's segment locked: returns the owner number for a new entry. `old_owner`
 * is that of the entry that it replaces, or 0. */
uint64_t weak_keys_own(struct session *session, const struct cache *cache, uint64_t hash,
                       uint64_t old_owner);
/* For a session that closes: its chunks become the executor's orphans. Outside an epoch too. */
void weak_keys_give_up(struct session *session);

/* Removes some of the orphans' entries. Returns true if there are more. */
bool weak_keys_remove_orphans(struct executor *executor);
/* Drops the outdated records of that many chunks, taking the executor's chunks in turn. */
void weak_keys_sweep(struct executor *executor, unsigned chunks);
