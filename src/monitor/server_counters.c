#include "monitor/server_counters.h"

const struct counter_info server_counter_info[SERVER_COUNTER_NAMES] = {
#define X(constant, name, kind, help) {name, COUNTER_##kind, help},
    SERVER_COUNTERS(X)
#undef X
};
