/* The stats command. A new group is one row of `groups` and one function. */
#pragma once
#include "command/session.h"

void stats_execute(struct session *session, const struct request *request);
