#include "memory/blob.h"

#include <stdlib.h>
#include <string.h>

#include "memory/allocator.h"
#include "memory/heap.h"

/* Shorter values only pass through blobs on their way into blocks, and use the thread's cache. */
enum { HEAP_LEAST = 4096 };

size_t blob_footprint(size_t length) {
    return sizeof(struct blob) + (length < HEAP_LEAST ? allocator_footprint(length ? length : 1)
                                                      : heap_footprint(length));
}

static bool in_heap(const struct blob *blob) {
    return blob->footprint >= blob_footprint(HEAP_LEAST);
}

static void free_data(struct blob *blob) {
    if (in_heap(blob))
        heap_free(blob->data);
    else
        free(blob->data);
}

static bool resize_data(struct blob *blob, size_t length) {
    if (length >= HEAP_LEAST && length <= blob->length) {
        heap_shrink(blob->data, length);
        return true;
    }
    char *data = length < HEAP_LEAST ? malloc(length ? length : 1) : heap_allocate(length);
    if (!data)
        return false;
    if (blob->data) {
        memcpy(data, blob->data, min_u64(length, blob->length));
        free_data(blob);
    }
    blob->data = data;
    return true;
}

/* The reserve already counts the larger of the old footprint and the new. */
static bool change_length(struct blob *blob, size_t length) {
    size_t footprint = blob_footprint(length);
    size_t counted = max_u64(footprint, blob->footprint);
    allocator_note_growth(counted - blob->footprint);
    bool resized = resize_data(blob, length);
    if (resized) {
        blob->length = length;
        blob->footprint = footprint;
    }
    if (counted > blob->footprint)
        reserve_give_back(counted - blob->footprint);
    return resized;
}

/* The reserve already counts its footprint. */
static struct blob *allocate(size_t length) {
    struct blob *blob = malloc(sizeof *blob);
    if (!blob) {
        reserve_give_back(blob_footprint(length));
        return NULL;
    }
    *blob = (struct blob){.references = 1};
    if (change_length(blob, length))
        return blob;
    free(blob);
    return NULL;
}

static bool take_from_reserve(size_t bytes, size_t length, struct reserve_claim *claim) {
    if (length >= HEAP_LEAST)
        return reserve_take(bytes, claim);
    reserve_take_anyway(bytes);
    return true;
}

struct blob *blob_create(size_t length, struct reserve_claim *claim) {
    return take_from_reserve(blob_footprint(length), length, claim) ? allocate(length) : NULL;
}

struct blob *blob_copy(const char *data, size_t length) {
    reserve_take_anyway(blob_footprint(length));
    struct blob *blob = allocate(length);
    if (blob && length)
        memcpy(blob->data, data, length);
    return blob;
}

bool blob_resize(struct blob *blob, size_t length, struct reserve_claim *claim) {
    size_t footprint = blob_footprint(length);
    if (footprint > blob->footprint &&
        !take_from_reserve(footprint - blob->footprint, length, claim))
        return false;
    return change_length(blob, length);
}

void blob_fill(struct blob *blob, size_t offset, const char *data, size_t length) {
    memcpy(blob->data + offset, data, length);
    allocator_note_growth(length);
}

void blob_retain(struct blob *blob) {
    atomic_fetch_add_explicit(&blob->references, 1, memory_order_relaxed);
}

bool blob_try_retain(struct blob *blob) {
    uint32_t references = LOAD_RELAXED(&blob->references);
    while (references &&
           !atomic_compare_exchange_weak(&blob->references, &references, references + 1)) {
    }
    return references != 0;
}

static void dispose(struct retired *retired) {
    struct blob *blob = CONTAINER_OF(retired, struct blob, retired);
    free_data(blob);
    free(blob);
}

void blob_release(struct blob *blob) {
    if (!blob || atomic_fetch_sub(&blob->references, 1) != 1)
        return;
    reserve_give_back(blob->footprint);
    epoch_retire(&blob->retired, blob->footprint, dispose);
}

void blob_enter_store(struct blob *blob) {
    blob_retain(blob);
    if (atomic_fetch_add(&blob->stores, 1) == 0)
        reserve_give_back(blob->footprint);
}

void blob_leave_store(struct blob *blob) {
    /* Taking first keeps the reserve from dipping below zero in a race with blob_enter_store. */
    reserve_take_anyway(blob->footprint);
    if (atomic_fetch_sub(&blob->stores, 1) != 1)
        reserve_give_back(blob->footprint);
    blob_release(blob);
}
