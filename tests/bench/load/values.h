/* Values from a file, in place of the made-up ones of common/data.h. The file holds each value's
 * size, in four bytes with the lowest first, and then its bytes. Keys take the values in turn. */
#pragma once
#include "base/common.h"

void values_read(const char *path);
/* The value of the key with this number; its `data` is NULL if no file was read. */
struct listed_value {
    const char *data;
    uint32_t size;
};
struct listed_value values_of_key(uint32_t number);
