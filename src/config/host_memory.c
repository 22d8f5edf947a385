#include "config/host_memory.h"

#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "config/scan.h"

/* cgroup v1 spells "no limit" as a number near 2^63. */
#define UNLIMITED ((uint64_t)1 << 62)

struct hierarchy {
    const char *mount;
    const char *controller; /* as /proc/self/cgroup lists it */
    const char *limit, *throttle, *usage;
    /* These are lines of memory.stat. */
    const char *inherited_limit; /* the lowest limit of the group and of all above it */
    const char *file_cache[2];
};

static const struct hierarchy hierarchies[] = {
    {.mount = "/sys/fs/cgroup",
     .controller = "",
     .limit = "memory.max",
     .throttle = "memory.high",
     .usage = "memory.current",
     .file_cache = {"active_file", "inactive_file"}},
    {.mount = "/sys/fs/cgroup/memory",
     .controller = "memory",
     .limit = "memory.limit_in_bytes",
     .usage = "memory.usage_in_bytes",
     .inherited_limit = "hierarchical_memory_limit",
     .file_cache = {"total_active_file", "total_inactive_file"}},
};

struct contents {
    char bytes[8192];
};

/* A file that cannot be read is empty. */
static struct text slurp(const char *folder, const char *name, struct contents *contents) {
    struct text text = {contents->bytes, 0};
    char path[PATH_MAX];
    if (snprintf(path, sizeof path, "%s/%s", folder, name) >= (int)sizeof path)
        return text;
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return text;
    for (ssize_t got; (got = read(file, contents->bytes + text.length,
                                  sizeof contents->bytes - text.length)) > 0;)
        text.length += (size_t)got;
    close(file);
    return text;
}

static uint64_t number_or(struct text text, uint64_t fallback) {
    uint64_t number;
    return text_to_u64(scan_trim(text), &number) ? min_u64(number, UNLIMITED) : fallback;
}

static uint64_t read_number(const char *folder, const char *name, uint64_t fallback) {
    struct contents contents;
    return name ? number_or(slurp(folder, name, &contents), fallback) : fallback;
}

/* Finds the line "NAME NUMBER". */
static uint64_t find_number(struct text lines, const char *name, uint64_t fallback) {
    while (lines.length > 0) {
        struct text line = scan_field(&lines, "\n");
        if (text_is(text_next_word(&line), name))
            return number_or(text_next_word(&line), fallback);
    }
    return fallback;
}

static void tighten(struct host_memory *out, uint64_t total, uint64_t available) {
    out->total = min_u64(out->total, total);
    out->available = min_u64(out->available, min_u64(total, available));
}

static void read_host(const char *root, struct host_memory *out) {
    struct contents contents;
    struct text lines = slurp(root, "proc/meminfo", &contents);
    uint64_t total = find_number(lines, "MemTotal:", 0);
    uint64_t estimate = find_number(lines, "MemFree:", total) + find_number(lines, "Cached:", 0);
    if (total > 0)
        tighten(out, total * KIB, find_number(lines, "MemAvailable:", estimate) * KIB);
}

static void read_group(const char *folder, const struct hierarchy *hierarchy,
                       struct host_memory *out) {
    uint64_t limit = min_u64(read_number(folder, hierarchy->limit, UNLIMITED),
                             read_number(folder, hierarchy->throttle, UNLIMITED));
    struct contents contents;
    struct text stat = slurp(folder, "memory.stat", &contents);
    /* A container cannot see the groups above its own, and this is the only trace of their limits.
     * What its siblings use of such a limit stays unknown. */
    if (hierarchy->inherited_limit)
        limit = min_u64(limit, find_number(stat, hierarchy->inherited_limit, UNLIMITED));
    if (limit == UNLIMITED)
        return;
    uint64_t used = read_number(folder, hierarchy->usage, 0);
    for (size_t i = 0; i < COUNT_OF(hierarchy->file_cache); i++)
        used -= min_u64(used, find_number(stat, hierarchy->file_cache[i], 0));
    tighten(out, limit, limit - min_u64(limit, used));
}

/* Finds the line "ID:CONTROLLER,CONTROLLER:PATH". */
static struct text own_group(struct text lines, const char *controller) {
    while (lines.length > 0) {
        struct text line = scan_field(&lines, "\n");
        scan_field(&line, ":");
        struct text controllers = scan_field(&line, ":");
        do {
            if (text_is(scan_field(&controllers, ","), controller))
                return line;
        } while (controllers.length > 0);
    }
    return text_of("");
}

/* A container often has its own group mounted as the top, while /proc gives the host's path to it.
 * The folders on that path are then missing, and the walk still ends in the right one. */
static void read_hierarchy(const char *root, const struct hierarchy *hierarchy, struct text group,
                           struct host_memory *out) {
    if (text_is(group, "/") || text_starts_with(group, text_of("/..")))
        group.length = 0;
    for (;;) {
        char folder[PATH_MAX];
        if (snprintf(folder, sizeof folder, "%s%s%.*s", root, hierarchy->mount,
                     TEXT_FORMAT(group)) < (int)sizeof folder)
            read_group(folder, hierarchy, out);
        const char *slash = memrchr(group.data, '/', group.length);
        if (!slash)
            return;
        group.length = (size_t)(slash - group.data);
    }
}

bool host_memory_read(const char *root, struct host_memory *out) {
    struct contents contents;
    struct text groups = slurp(root, "proc/self/cgroup", &contents);
    *out = (struct host_memory){UNLIMITED, UNLIMITED};
    read_host(root, out);
    for (size_t i = 0; i < COUNT_OF(hierarchies); i++)
        read_hierarchy(root, &hierarchies[i], own_group(groups, hierarchies[i].controller), out);
    return out->total < UNLIMITED;
}
