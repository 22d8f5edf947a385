/* The addresses that each host had at its last good lookup, kept for the whole process. A resolver
 * lasts only as long as its client, and these carry a new one through an outage of the name server.
 * Any thread may call. */
#pragma once
#include "upstream/resolver.h"

void known_hosts_remember(const char *host, const struct addresses *addresses);
/* False, with `addresses` untouched, if the host is not known. */
bool known_hosts_recall(const char *host, struct addresses *addresses);
