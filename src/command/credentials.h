/* Who may log in: a file of `user:password` lines, for -Y and for -S. Only digests are kept. */
#pragma once
#include "base/text.h"
#include "config/config.h"

struct credentials;

/* Sets `*credentials` to NULL if the configuration asks for no login. */
bool credentials_load(const struct config *config, struct credentials **credentials,
                      struct error *error);
void credentials_destroy(struct credentials *credentials);
/* Takes the same time whichever user matches, and however nearly. */
bool credentials_check(const struct credentials *credentials, struct text user,
                       struct text password);
