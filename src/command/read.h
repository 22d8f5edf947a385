/* Reads: a hit, which takes no lock, and a miss, which may wait for the loader. */
#pragma once
#include "command/session.h"

void read_execute(struct session *session, struct step *step);
/* The `me` command. */
void read_inspect(struct session *session, struct step *step);
/* The `refresh` command. */
void read_refresh(struct session *session, const struct request *request);
