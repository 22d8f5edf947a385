/* The binary protocol's packets. Numbers are big-endian. */
#pragma once
#include <endian.h>

#include "protocol/dialects.h"

enum { BINARY_RESPONSE_MAGIC = 0x81 };

struct binary_header {
    uint8_t magic, opcode;
    uint16_t key_length;
    uint8_t extras_length, data_type;
    uint16_t status;
    uint32_t body_length; /* extras, key and value */
    uint32_t opaque;
    uint64_t cas;
};
_Static_assert(sizeof(struct binary_header) == 24, "the header has no padding");
