/* Words each event as memcached does, and publishes it to the watchers. Any thread. */
#pragma once
#include "monitor/connection_list.h"
#include "monitor/watch.h"
#include "protocol/request.h"
#include "store/entry.h"

void watch_removal(struct watch *watch, const struct entry *entry, enum entry_change cause);
void watch_request(struct watch *watch, const struct request *request, const struct result *result,
                   int descriptor);
/* `reason` is NULL for a new connection. */
void watch_connection(struct watch *watch, const struct peer *peer, const char *reason);
