/* How much memory this process can have: the tightest of the host and of each control group above
 * the process, in cgroup v1 or v2. */
#pragma once
#include "base/common.h"

struct host_memory {
    uint64_t total;
    uint64_t available; /* includes the file cache, which the kernel can reclaim */
};

/* `root` goes in front of /proc and /sys; it is "" outside tests. Returns false if no limit could
 * be read. Allocates nothing, and any thread may call. */
bool host_memory_read(const char *root, struct host_memory *out);
