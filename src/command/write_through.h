/* A write that the upstream must take first. It waits for its own connection's reads of the key,
 * then for the key's turn, is planned against what is cached, goes upstream, and only then changes
 * the cache and is answered. If the upstream fails, nobody knows which value it holds, so the key
 * leaves the cache. It outlives its connection. */
#pragma once
#include "command/session.h"

void write_through_begin(struct session *session, struct step *step);
