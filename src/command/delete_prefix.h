/* delete_prefix: removes a few hundred entries at a time, and lets other clients go in between. */
#pragma once
#include "command/session.h"

void delete_prefix_begin(struct session *session, const struct request *request);
