/* The requests that one connection has in flight, and the replies they must get. */
#pragma once
#include "../common/data.h"

struct bytes {
    char *data;
    size_t start, end, capacity;
};

/* Makes room for `size` more bytes, and returns where they go. */
char *bytes_reserve(struct bytes *bytes, size_t size);

enum reply {
    REPLY_ITEM, /* the only one that does not end a request */
    REPLY_END,
    REPLY_STORED,
    REPLY_DELETED,
    REPLY_COUNTER,
    REPLY_HTTP,
    REPLY_META_VALUE,
    REPLY_META_STORED,
    REPLY_BINARY_VALUE,
    REPLY_BINARY_STORED,
};

struct step {
    enum reply reply;
    uint32_t key_number;
    uint32_t amount; /* the size of the value, or what the counter must read */
    bool missed;     /* set by the check */
    char key[DATA_KEY_SIZE];
};

struct batch {
    struct bytes output;
    struct step *steps;
    size_t step_count, step_capacity;
    size_t checked;
};

/* Adds a step, which lasts until the next is added. */
struct step *batch_expect(struct batch *batch, enum reply reply);
void batch_free(struct batch *batch);
