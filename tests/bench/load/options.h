/* The load generator's command line. `load --help` describes each option. */
#pragma once
#include "base/common.h"

enum { WATCHED_MAX = 16, MULTIGET_MAX = 100 };

enum workload_kind {
    WORKLOAD_MIX,
    WORKLOAD_ASIDE,
    WORKLOAD_COUNTERS,
    WORKLOAD_APPENDS,
    WORKLOAD_DELETES,
    WORKLOAD_HTTP,
};

enum protocol { PROTOCOL_TEXT, PROTOCOL_META, PROTOCOL_BINARY };

struct options {
    enum protocol protocol;
    enum workload_kind workload;
    const char *trace, *values;
    uint32_t watched[WATCHED_MAX];
    size_t watched_count;
    uint32_t port, connections, depth, rate;
    uint32_t milliseconds, count, patience;
    uint32_t keys, first, stride, sequential, groups, seed;
    uint32_t size, max_size, sets, multiget;
    uint32_t ttl, short_ttl, long_every;
    uint32_t lossy, tls;
};

void options_parse(struct options *options, int argc, char **argv);
