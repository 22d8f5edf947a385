#include "memory/blob.h"

#include <stdlib.h>
#include <string.h>

#include "memory/allocator.h"
#include "memory/budget.h"
#include "memory/heap.h"

/* Shorter values only pass through blobs on their way into blocks, and use the thread's cache. */
enum { HEAP_LEAST = 4096 };

static size_t footprint_of(size_t length) {
    return sizeof(struct blob) + (length < HEAP_LEAST ? allocator_footprint(length ? length : 1)
                                                      : heap_footprint(length));
}

static bool in_heap(const struct blob *blob) {
    return blob->footprint >= footprint_of(HEAP_LEAST);
}

static void free_data(struct blob *blob) {
    (in_heap(blob) ? heap_free : free)(blob->data);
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

struct blob *blob_create(size_t length) {
    struct blob *blob = malloc(sizeof *blob);
    if (!blob)
        return NULL;
    *blob = (struct blob){.references = 1};
    if (blob_resize(blob, length))
        return blob;
    free(blob);
    return NULL;
}

struct blob *blob_copy(const char *data, size_t length) {
    struct blob *blob = blob_create(length);
    if (blob && length)
        memcpy(blob->data, data, length);
    return blob;
}

bool blob_resize(struct blob *blob, size_t length) {
    size_t footprint = footprint_of(length);
    size_t growth = footprint > blob->footprint ? footprint - blob->footprint : 0;
    if (growth && !budget_reserve(growth))
        return false;
    allocator_note_growth(growth);
    if (!resize_data(blob, length)) {
        budget_release(growth);
        return false;
    }
    if (!growth)
        budget_release(blob->footprint - footprint);
    blob->length = length;
    blob->footprint = footprint;
    return true;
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
    budget_release(blob->footprint);
    epoch_retire(&blob->retired, blob->footprint, dispose);
}

void blob_enter_store(struct blob *blob) {
    blob_retain(blob);
    if (atomic_fetch_add(&blob->stores, 1) == 0)
        budget_release(blob->footprint);
}

void blob_leave_store(struct blob *blob) {
    /* Charging first keeps the budget from dipping below zero in a race with blob_enter_store. */
    budget_charge(blob->footprint);
    if (atomic_fetch_sub(&blob->stores, 1) != 1)
        budget_release(blob->footprint);
    blob_release(blob);
}
