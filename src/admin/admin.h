/* The admin port: /metrics, /healthz and the status page. It runs on the main thread's loop, which
 * is also where reloads happen, so it reads the catalog freely. */
#pragma once
#include "command/engine.h"

struct admin;

/* Binds the configured address. Sets `*admin` to NULL if there is none, and on failure. */
bool admin_open(struct admin **admin, struct engine *engine, struct event_base *base,
                struct error *error);
/* Accepts NULL. */
void admin_close(struct admin *admin);
