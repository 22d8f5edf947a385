#include "data.h"

char data_pattern[DATA_VALUE_MAX + (1 << DATA_OFFSET_BITS)];

void data_init(void) {
    uint64_t state = 0;
    for (size_t i = 0; i < sizeof data_pattern; i++)
        data_pattern[i] = (char)('a' + data_random(&state) % 26);
}
