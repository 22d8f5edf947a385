/* OpenSSL takes a buffer for each record that it reads or writes, and then frees it, so that an
 * idle connection holds none. A buffer is too large for the allocator's thread caches, and would
 * cost each request the allocator's one lock. So each thread keeps the last one that it freed. */
#pragma once
#include <openssl/crypto.h>

/* For openssl_load to call once. It does nothing if another library has already used OpenSSL. */
void openssl_buffers_begin_reuse(__typeof__(CRYPTO_set_mem_functions) *set_functions);
