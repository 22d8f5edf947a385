#include "base/library.h"

#ifdef HAVE_LIBPQ
#include "base/openssl.h"
#include "upstream/drivers.h"
#include "upstream/libpq.h"

struct libpq libpq;

bool libpq_load(struct error *error) {
    static const struct library_function functions[] = {
#define X(name) {"PQ" #name, &libpq.name},
        LIBPQ_FUNCTIONS(X)
#undef X
    };
    static bool loaded;
    if (!loaded)
        loaded = openssl_load(error) &&
                 library_load("libpq.so.5", functions, COUNT_OF(functions), error);
    return loaded;
}

void libpq_last_error(const PGconn *server, struct error *error) {
    const char *message = server ? libpq.errorMessage(server) : "";
    if (!*message)
        message = CAUSE_NO_MEMORY;
    error_set(error, "%.*s", (int)strcspn(message, "\n"), message);
}
#endif
