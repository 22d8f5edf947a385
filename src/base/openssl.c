#include "base/openssl.h"

#include <pthread.h>
#include <string.h>

#include "base/library.h"
#include "base/openssl_buffers.h"

struct openssl openssl;

bool openssl_load(struct error *error) {
    static const struct library_function functions[] = {
#define X(name) {#name, &openssl.name},
        OPENSSL_FUNCTIONS(X)
#undef X
    };
    static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
    static bool loaded;
    pthread_mutex_lock(&lock);
    if (!loaded && library_load("libssl.so.3", functions, COUNT_OF(functions), error)) {
        openssl_buffers_begin_reuse(openssl.CRYPTO_set_mem_functions);
        loaded = true;
    }
    bool usable = loaded;
    pthread_mutex_unlock(&lock);
    return usable;
}

const char *openssl_take_reason(void) {
    unsigned long code = openssl.ERR_peek_error();
    const char *reason = ERR_GET_LIB(code) == ERR_LIB_SYS ? strerror(ERR_GET_REASON(code))
                                                          : openssl.ERR_reason_error_string(code);
    openssl.ERR_clear_error();
    return reason ? reason : "unknown error";
}
