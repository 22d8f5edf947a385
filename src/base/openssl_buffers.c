#include "base/openssl_buffers.h"

#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/common.h"

/* A record has up to 16 KiB of data, and a few hundred bytes around them. */
#define BUFFER_LEAST (16 * KIB)
#define BUFFER_SIZE (20 * KIB)
#define BUFFER_MOST (24 * KIB)

static pthread_key_t spare; /* the thread's buffer, or NULL */

static void *take(size_t size, UNUSED const char *file, UNUSED int line) {
    if (size <= BUFFER_LEAST || size > BUFFER_SIZE)
        return malloc(size);
    void *buffer = pthread_getspecific(spare);
    if (!buffer)
        return malloc(BUFFER_SIZE);
    pthread_setspecific(spare, NULL);
    return buffer;
}

static void *resize(void *memory, size_t size, UNUSED const char *file, UNUSED int line) {
    return realloc(memory, size);
}

static void give_back(void *memory, UNUSED const char *file, UNUSED int line) {
    size_t size = memory ? malloc_usable_size(memory) : 0;
    bool kept = size >= BUFFER_SIZE && size < BUFFER_MOST && !pthread_getspecific(spare) &&
                pthread_setspecific(spare, memory) == 0;
    if (!kept)
        free(memory);
}

void openssl_buffers_begin_reuse(__typeof__(CRYPTO_set_mem_functions) *set_functions) {
    if (pthread_key_create(&spare, free) == 0)
        set_functions(take, resize, give_back);
}
