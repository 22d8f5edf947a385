#include "config/host_memory.h"
#include "config_support.h"
#include "suite.h"

#define V2 "sys/fs/cgroup/"
#define V1 "sys/fs/cgroup/memory/"

static void put(const char *path, const char *contents) {
    scratch_write(path, text_of(contents));
}

static void put_host(const char *groups) {
    put("proc/meminfo", "MemTotal:       1000 kB\nMemFree:   100 kB\nMemAvailable:    500 kB\n");
    put("proc/self/cgroup", groups);
}

static void expect(uint64_t total, uint64_t available) {
    struct host_memory memory;
    ck_assert(host_memory_read(".", &memory));
    ck_assert_uint_eq(memory.total, total);
    ck_assert_uint_eq(memory.available, available);
}

START_TEST(nothing_to_read_is_a_failure) {
    struct host_memory memory;
    ck_assert(!host_memory_read(".", &memory));
}
END_TEST

START_TEST(without_a_limit_the_host_decides) {
    put_host("4:memory:/\n0::/\n");
    put(V2 "memory.max", "max\n");
    put(V1 "memory.limit_in_bytes", "9223372036854771712\n");
    expect(1000 * KIB, 500 * KIB);
}
END_TEST

START_TEST(without_an_estimate_free_and_cached_memory_are_available) {
    put("proc/meminfo", "MemTotal: 1000 kB\nMemFree: 100 kB\nSwapCached: 1 kB\nCached: 20 kB\n");
    expect(1000 * KIB, 120 * KIB);
}
END_TEST

START_TEST(file_cache_counts_as_available_and_shared_memory_does_not) {
    put_host("0::/\n");
    put(V2 "memory.max", "9000\n");
    put(V2 "memory.current", "8000\n");
    put(V2 "memory.stat", "file 5000\nshmem 2000\ninactive_file 1000\nactive_file 2000\n");
    expect(9000, 4000);
}
END_TEST

START_TEST(the_tightest_ancestor_decides_each_figure) {
    put_host("0::/slice/service\n");
    put(V2 "slice/service/memory.max", "max\n");
    put(V2 "slice/service/memory.high", "5000\n");
    put(V2 "slice/service/memory.current", "1000\n");
    put(V2 "slice/memory.max", "9000\n");
    put(V2 "slice/memory.current", "8500\n");
    put(V2 "other/memory.max", "1\n");
    expect(5000, 500);
}
END_TEST

START_TEST(a_short_host_limits_a_roomy_container) {
    put_host("0::/\n");
    put(V2 "memory.max", "1000000\n");
    put(V2 "memory.current", "0\n");
    expect(1000000, 500 * KIB);
}
END_TEST

START_TEST(usage_above_the_limit_leaves_nothing) {
    put(V2 "memory.high", "1000\n");
    put(V2 "memory.current", "1200\n");
    expect(1000, 0);
}
END_TEST

START_TEST(version_one_is_read) {
    put_host("5:cpu:/other\n4:blkio,memory:/job\n0::/\n");
    put(V1 "job/memory.limit_in_bytes", "9000\n");
    put(V1 "job/memory.usage_in_bytes", "8000\n");
    put(V1 "job/memory.stat", "active_file 1\ntotal_inactive_file 300\ntotal_active_file 200\n");
    expect(9000, 1500);
}
END_TEST

START_TEST(a_container_that_sees_the_hosts_path_finds_its_limit_at_the_top) {
    put_host("4:memory:/docker/0123\n");
    put(V1 "memory.limit_in_bytes", "9000\n");
    expect(9000, 9000);
}
END_TEST

START_TEST(the_limit_of_a_hidden_parent_is_found) {
    put_host("4:memory:/task/container\n");
    put(V1 "memory.limit_in_bytes", "9223372036854771712\n");
    put(V1 "memory.usage_in_bytes", "3000\n");
    put(V1 "memory.stat", "hierarchical_memory_limit 9000\ntotal_active_file 500\n");
    expect(9000, 6500);

    put(V1 "memory.limit_in_bytes", "20000\n");
    expect(9000, 6500);

    put(V1 "memory.limit_in_bytes", "9223372036854771712\n");
    put(V1 "memory.stat", "hierarchical_memory_limit 9223372036854771712\n");
    expect(1000 * KIB, 500 * KIB);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_checked_fixture(tests, scratch_enter, scratch_leave);
    tcase_add_test(tests, nothing_to_read_is_a_failure);
    tcase_add_test(tests, without_a_limit_the_host_decides);
    tcase_add_test(tests, without_an_estimate_free_and_cached_memory_are_available);
    tcase_add_test(tests, file_cache_counts_as_available_and_shared_memory_does_not);
    tcase_add_test(tests, the_tightest_ancestor_decides_each_figure);
    tcase_add_test(tests, a_short_host_limits_a_roomy_container);
    tcase_add_test(tests, usage_above_the_limit_leaves_nothing);
    tcase_add_test(tests, version_one_is_read);
    tcase_add_test(tests, a_container_that_sees_the_hosts_path_finds_its_limit_at_the_top);
    tcase_add_test(tests, the_limit_of_a_hidden_parent_is_found);
}
