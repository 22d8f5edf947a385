/* Reads: a hit, which takes no lock, and a miss, which may wait for the loader. */
#pragma once
#include "command/session.h"

/* Returns false if nothing was done, and the request must be tried again when the session is woken.
 */
bool read_execute(struct session *session, struct step *step);
/* The `me` command. */
void read_inspect(struct session *session, struct step *step);
/* The `refresh` command. */
void read_refresh(struct session *session, const struct request *request);
