/* Carries out requests that change a key, and counts them. */
#pragma once
#include "command/session.h"

/* Returns false if it has changed nothing, and the session waits for memory to try it again. */
bool write_execute(struct session *session, struct step *step);
/* Answers a write with an error, without storing its value. */
void write_refuse(struct session *session, struct step *step, enum status status);
/* Counts and answers a request that has been carried out. `session` is NULL if it has closed. */
void write_conclude(struct session *session, const struct cache *cache, uint64_t hash,
                    const struct request *request, const struct result *result);
