#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/hash.h"
#include "memory/blob.h"
#include "memory/heap.h"
#include "memory/pages.h"
#include "memory/reserve.h"
#include "suite.h"

static char *filled(size_t size, int byte) {
    char *memory = heap_allocate(size);
    ck_assert_ptr_nonnull(memory);
    return memset(memory, byte, size);
}

static bool holds_only(const char *memory, size_t size, int byte) {
    return memory[0] == (char)byte && memcmp(memory, memory + 1, size - 1) == 0;
}

static bool is_resident(char *address) {
    unsigned char state = 0;
    ck_assert_int_eq(mincore(address - (uintptr_t)address % (size_t)getpagesize(), 1, &state), 0);
    return state & 1;
}

START_TEST(values_lie_back_to_back_and_gaps_join) {
    char *values[4];
    for (size_t i = 0; i < COUNT_OF(values); i++)
        values[i] = filled(5000, 1);
    ck_assert_int_eq(values[1] - values[0], 5056);
    heap_free(values[0]);
    heap_free(values[2]);
    heap_free(values[1]);
    ck_assert_ptr_eq(heap_allocate(15000), values[0]);
}
END_TEST

START_TEST(a_value_takes_the_smallest_gap_that_will_do) {
    char *gaps[3];
    for (size_t i = 0; i < COUNT_OF(gaps); i++) {
        gaps[i] = filled(30000 - i * 10000, 1);
        filled(4096, 2);
    }
    for (size_t i = 0; i < COUNT_OF(gaps); i++)
        heap_free(gaps[i]);
    ck_assert_ptr_eq(heap_allocate(10100), gaps[1]);
}
END_TEST

START_TEST(gaps_keep_their_pages_until_they_outweigh_a_quarter_of_the_values) {
    char *first = filled(4 * MIB, 1);
    char *gap = filled(MIB, 2);
    char *last = filled(MIB, 3);
    heap_free(gap);
    heap_trim();
    ck_assert(is_resident(gap + MIB / 2));
    heap_shrink(first, 5000);
    heap_trim();
    ck_assert(!is_resident(first + MIB) && !is_resident(gap + MIB / 2));
    ck_assert(holds_only(first, 5000, 1) && holds_only(last, MIB, 3));
    ck_assert(!heap_purge(1));
}
END_TEST

START_TEST(locked_pages_are_purged_too_where_the_kernel_can) {
    char *gap = filled(MIB, 1);
    filled(4096, 2);
    ck_assert_int_eq(mlock(gap + MIB / 2, 1), 0);
    heap_free(gap);
    heap_purge(MIB);
    ck_assert(is_resident(gap + MIB / 2) == (madvise(NULL, 0, MADV_DONTNEED_LOCKED) != 0));
}
END_TEST

START_TEST(a_value_may_be_larger_than_a_region) {
    char *small = filled(5000, 1);
    char *large = filled(40 * MIB, 2);
    ck_assert(holds_only(small, 5000, 1) && holds_only(large, 40 * MIB, 2));
    heap_free(large);
    ck_assert(heap_purge(1));
    ck_assert_ptr_null(heap_allocate(4 * GIB + 5000));
}
END_TEST

START_TEST(blobs_keep_their_bytes_through_any_mix_of_resizing_freeing_and_purging) {
    struct blob *blobs[200] = {0};
    uint64_t random = 1;
    for (int step = 0; step < 10000; step++) {
        int number = (int)(random_next(&random) % COUNT_OF(blobs));
        size_t length = 1 + random_next(&random) % (2048U << random_next(&random) % 10);
        struct blob *blob = blobs[number];
        if (!blob) {
            blob = blobs[number] = blob_create(length, NULL);
        } else if (step % 2) {
            size_t kept = min_u64(length, blob->length);
            ck_assert(blob_resize(blob, length, NULL) && holds_only(blob->data, kept, number + 1));
        } else {
            ck_assert(holds_only(blob->data, blob->length, number + 1));
            blob_release(blob);
            blobs[number] = NULL;
            epoch_collect();
            heap_purge(step % 50 ? 0 : 4 * MIB);
            continue;
        }
        memset(blob->data, number + 1, length);
    }
    for (size_t i = 0; i < COUNT_OF(blobs); i++)
        blob_release(blobs[i]);
    ck_assert_uint_eq(reserve_used(), 0);
}
END_TEST

START_TEST(values_go_to_each_arena_in_turn_unless_the_thread_has_left_a_gap) {
    heap_plan_for(128 * MIB, 2); /* four arenas */
    char *values[8];
    for (size_t i = 0; i < COUNT_OF(values); i++)
        values[i] = filled(5000, 1);
    for (size_t i = 0; i < 4; i++)
        ck_assert_int_eq(values[i + 4] - values[i], 5056);
    heap_free(values[2]);
    ck_assert_ptr_eq(heap_allocate(5000), values[2]);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_test(tests, values_lie_back_to_back_and_gaps_join);
    tcase_add_test(tests, a_value_takes_the_smallest_gap_that_will_do);
    tcase_add_test(tests, gaps_keep_their_pages_until_they_outweigh_a_quarter_of_the_values);
    tcase_add_test(tests, locked_pages_are_purged_too_where_the_kernel_can);
    tcase_add_test(tests, values_go_to_each_arena_in_turn_unless_the_thread_has_left_a_gap);
    tcase_add_test(tests, a_value_may_be_larger_than_a_region);
    tcase_add_test(tests, blobs_keep_their_bytes_through_any_mix_of_resizing_freeing_and_purging);
}
