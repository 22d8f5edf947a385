/* Loads a shared library when it is first needed. libcurl and libpq bring dozens of others with
 * them, and 4 MiB of resident memory that a cache without such an upstream has no use for. */
#pragma once
#include "base/error.h"

struct library_function {
    const char *name;
    void *pointer; /* the address of the function pointer to set */
};

/* The library stays loaded. One thread at a time. */
bool library_load(const char *file, const struct library_function *functions, size_t count,
                  struct error *error);
