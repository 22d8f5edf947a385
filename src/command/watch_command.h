/* The `watch` command: the session does nothing else from then on. */
#pragma once
#include "command/session.h"

void watch_command_begin(struct session *session, const struct request *request);
