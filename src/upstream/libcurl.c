#include "base/library.h"

#ifdef HAVE_CURL
#include "upstream/libcurl.h"

struct libcurl libcurl;

bool libcurl_load(struct error *error) {
    static const struct library_function functions[] = {
#define X(name) {"curl_" #name, &libcurl.name},
        LIBCURL_FUNCTIONS(X)
#undef X
    };
    static bool loaded;
    if (!loaded)
        loaded = library_load("libcurl.so.4", functions, COUNT_OF(functions), error) &&
                 (libcurl.global_init(CURL_GLOBAL_DEFAULT) == CURLE_OK ||
                  error_set(error, "libcurl failed to start"));
    return loaded;
}
#endif
