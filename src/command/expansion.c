#include "command/expansion.h"

#include "catalog/compression.h"

/* It does not wait its turn in the reserve, because the caller holds expansion_bulk for it. */
static struct blob *create_blob_at_once(size_t length) {
    struct reserve_claim claim = {0};
    reserve_grant_at_once(&claim, blob_footprint(length));
    struct blob *blob = blob_create(length, &claim);
    reserve_end_claim(&claim);
    return blob;
}

bool expansion_begin(struct expansion *expansion, const struct cache *cache,
                     const struct value *value, struct result *result) {
    bool is_long = value->length > EXPANSION_SHORT_MOST;
    struct blob *blob = is_long ? create_blob_at_once(value->length) : NULL;
    char *bytes = blob ? blob->data : expansion->room;
    expansion->plain = value_plain((struct text){bytes, value->length}, blob);
    result->value = expansion->plain.stored;
    result->blob = blob;
    return (blob || !is_long) && compression_expand(cache, value, bytes);
}

void expansion_end(struct expansion *expansion) {
    blob_release(expansion->plain.blob);
}
