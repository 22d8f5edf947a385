/* The binary protocol's header. It is not shared with the server, so that a mistake there shows. */
#pragma once
#include "base/common.h"

enum { MAGIC_REQUEST = 0x80, MAGIC_RESPONSE = 0x81 };
enum { OPCODE_GET = 0, OPCODE_SET = 1 };

/* Numbers are big-endian. */
struct header {
    uint8_t magic, opcode;
    uint16_t key_length;
    uint8_t extras_length, data_type;
    uint16_t status;
    uint32_t body_length; /* extras, key and value */
    uint32_t opaque;      /* the reply repeats it */
    uint64_t cas;
};
