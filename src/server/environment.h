/* The variables that a reload reads the settings with. An environment here is an array of
 * "NAME=value" strings that ends with NULL, like `environ`. */
#pragma once
#include "base/text.h"

/* Copies `offered` into one allocation, for the caller to free. The variable that systemd sets to
 * locate the service's credentials is taken from `own`, the daemon's environment, because a reload
 * command may not be given it. Returns NULL when out of memory. */
char **environment_for_reload(char *const *offered, char *const *own);

/* Libraries such as libpq and OpenSSL read the environment that the process started with, which a
 * reload cannot change. Returns the name of one of their variables that differs between the two, or
 * an empty text. */
struct text environment_changed_for_libraries(char *const *wanted, char *const *own);
