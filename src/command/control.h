/* Requests that name no key. A new text command is one row of `controls` and one function. */
#pragma once
#include "command/session.h"

void control_execute(struct session *session, const struct request *request);
