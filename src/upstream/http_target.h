/* The path and query that a key is asked for by. */
#pragma once
#include "upstream/upstream.h"

enum { HTTP_TARGET_SIZE = 8192 };

/* Writes the path and query for a request, with a NUL, into HTTP_TARGET_SIZE bytes. Returns NULL,
 * or the cause if the key would name some other path. */
const char *http_target(char *out, const char *template, const struct upstream_request *request);
