/* What the status page shows, as JSON that is also safe inside a script element. */
#pragma once
#include "admin/body.h"
#include "admin/history.h"
#include "command/engine.h"

void status_write(struct body *body, struct engine *engine, const struct history *history);
