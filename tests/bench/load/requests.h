/* Each of these adds one request to a batch, with the reply that it must get. */
#pragma once
#include "batch.h"

struct item {
    uint32_t group, number, size;
};

void request_get(struct batch *batch, const struct item *items, size_t count);
void request_get_absent(struct batch *batch, struct item item);
void request_set(struct batch *batch, struct item item, uint32_t ttl);
/* Takes the item from its present size to `added` bytes more. */
void request_append(struct batch *batch, struct item item, uint32_t added);
void request_delete(struct batch *batch, struct item item);
void request_reset_counter(struct batch *batch, struct item item, uint32_t ttl);
void request_increment(struct batch *batch, struct item item, uint32_t result);
void request_http(struct batch *batch, struct item item);

void request_meta_get(struct batch *batch, struct item item);
void request_meta_set(struct batch *batch, struct item item, uint32_t ttl);
void request_binary_get(struct batch *batch, struct item item);
void request_binary_set(struct batch *batch, struct item item, uint32_t ttl);
