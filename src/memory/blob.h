/* A value in an allocation of its own, shared by reference count. Its creator fills it in; once
 * shared it never changes. While no store holds it, it counts against the budget. */
#pragma once
#include "memory/epoch.h"

struct blob {
    char *data;
    size_t length; /* the creator may lower this before sharing */
    size_t footprint;
    _Atomic uint32_t references;
    _Atomic uint32_t stores;
    struct retired retired;
};

/* These return NULL or false when the budget or the allocator refuses. */
struct blob *blob_create(size_t length);
struct blob *blob_copy(const char *data, size_t length);
/* For a blob that is not shared yet. It keeps the contents, and on failure changes nothing. */
bool blob_resize(struct blob *blob, size_t length);
/* For bytes that arrive after the blob was made, which only then become resident. */
void blob_fill(struct blob *blob, size_t offset, const char *data, size_t length);

void blob_retain(struct blob *blob);
/* For a blob found inside an epoch, whose last reference may have gone. If so this returns false,
 * and the bytes can still be copied until epoch_leave. */
bool blob_try_retain(struct blob *blob);
/* Accepts NULL. */
void blob_release(struct blob *blob);

/* A store's reference, which also moves the footprint between the budget and that store. */
void blob_enter_store(struct blob *blob);
void blob_leave_store(struct blob *blob);
