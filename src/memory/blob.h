/* A value in an allocation of its own, shared by reference count. Its creator fills it in; once
 * shared it never changes. While no store holds it, it is bulk in the reserve. */
#pragma once
#include "memory/epoch.h"
#include "memory/reserve.h"

struct blob {
    char *data;
    size_t length; /* the creator may lower this before sharing */
    size_t footprint;
    _Atomic uint32_t references;
    _Atomic uint32_t stores;
    struct retired retired;
};

/* What a blob of this length takes, and so what to claim for it. */
size_t blob_footprint(size_t length);
/* NULL when the allocator refuses, or when the blob is 4 KiB or more and the reserve has no room.
 * The caller can then wait with a claim, and pass that here. `claim` may be NULL. */
struct blob *blob_create(size_t length, struct reserve_claim *claim);
/* For a blob that is not shared yet. It keeps the contents, and fails as blob_create does, having
 * changed nothing. */
bool blob_resize(struct blob *blob, size_t length, struct reserve_claim *claim);
/* For a value that is small, or that is about to be freed: the reserve never refuses it. */
struct blob *blob_copy(const char *data, size_t length);
/* For bytes that arrive after the blob was made, which only then become resident. */
void blob_fill(struct blob *blob, size_t offset, const char *data, size_t length);

void blob_retain(struct blob *blob);
/* For a blob found inside an epoch, whose last reference may have gone. If so this returns false,
 * and the bytes can still be copied until epoch_leave. */
bool blob_try_retain(struct blob *blob);
/* Accepts NULL. */
void blob_release(struct blob *blob);

/* A store's reference, which also moves the footprint between the reserve and that store. */
void blob_enter_store(struct blob *blob);
void blob_leave_store(struct blob *blob);

/* blob_create for a value that is about to arrive from an upstream: see reserve_make_room. */
static inline struct blob *blob_create_for_load(size_t length, struct reserve_claim *claim) {
    struct blob *blob = blob_create(length, claim);
    if (blob)
        reserve_make_room();
    return blob;
}
