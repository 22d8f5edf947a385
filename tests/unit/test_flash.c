/* The flash files on their own. Tests that loop run once with threads and once with io_uring. */
#include <fcntl.h>
#include <linux/magic.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/vfs.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/hash.h"
#include "flash/regions.h"
#include "flash_model.h"
#include "suite.h"

enum { LENGTH = 2000 };

static void fill(struct flash_model *model, size_t from, size_t to, size_t length) {
    for (size_t key = from; key < to; key++)
        flash_model_set(model, key, length);
    flash_model_settle(model);
}

/* Returns how many were read. */
static uint64_t read_back(struct flash_model *model, size_t from, size_t to) {
    uint64_t before = model->hits;
    for (size_t key = from; key < to; key++)
        flash_model_get(model, key);
    flash_model_settle(model);
    return model->hits - before;
}

static void turn_until(struct flash_model *model, enum flash_figure figure, uint64_t value) {
    while (flash_model_figure(model, figure) != value) {
        clock_advance(100);
        flash_model_turn(model);
        usleep(100);
    }
}

START_TEST(random_operations_agree_with_the_model) {
    static uint8_t bytes[40000];
    uint64_t random = (uint64_t)_i;
    for (size_t i = 0; i < sizeof bytes; i++)
        bytes[i] = (uint8_t)random_next(&random);
    bytes[0] = (uint8_t)_i;
    ck_assert_uint_gt(flash_model_run(bytes, sizeof bytes), 200);
}

START_TEST(overwrites_evict_nothing_while_the_file_has_room) {
    struct flash_model *model = flash_model_create(1, 4 * MIB, false);
    uint64_t random = 1;
    fill(model, 0, 1000, 2600);
    for (size_t i = 0; i < 10000; i++)
        flash_model_set(model, random_next(&random) % 1000, 2600);
    flash_model_settle(model);
    ck_assert_uint_eq(read_back(model, 0, 1000), 1000);
    ck_assert_uint_gt(flash_model_figure(model, FLASH_RESCUES), 0);
    flash_model_destroy(model);
}

START_TEST(a_full_file_drops_the_oldest_values_that_were_not_read) {
    struct flash_model *model = flash_model_create(1, MIB, false);
    fill(model, 0, 300, LENGTH);
    ck_assert_uint_eq(read_back(model, 10, 30), 20);
    fill(model, 300, 700, LENGTH);
    ck_assert_uint_eq(read_back(model, 10, 30), 20);
    ck_assert_uint_eq(read_back(model, 30, 150), 0);
    ck_assert_uint_eq(read_back(model, 350, 700), 350);
    ck_assert_uint_eq(flash_model_figure(model, FLASH_EVICTIONS), model->evicted);
    flash_model_destroy(model);
}

START_TEST(rescues_are_bounded_even_if_everything_is_read) {
    struct flash_model *model = flash_model_create(1, MIB, false);
    for (size_t i = 0; i < 5000; i++) {
        flash_model_set(model, i % FLASH_MODEL_KEYS, LENGTH);
        flash_model_get(model, (i - 200) % FLASH_MODEL_KEYS);
    }
    flash_model_settle(model);
    ck_assert_uint_gt(flash_model_figure(model, FLASH_RESCUES), 300);
    ck_assert_uint_lt(flash_model_figure(model, FLASH_WRITTEN_BYTES), model->stored_bytes * 6 / 5);
    flash_model_destroy(model);
}

START_TEST(a_stampede_is_one_read) {
    struct flash_model *model = flash_model_create(1, MIB, _i);
    fill(model, 0, 1, LENGTH);
    for (size_t i = 0; i < 50; i++)
        flash_model_get(model, 0);
    flash_model_settle(model);
    ck_assert_uint_eq(model->hits, 50);
    ck_assert_uint_eq(flash_model_figure(model, FLASH_READS), 1);
    flash_model_destroy(model);
}

START_TEST(reads_wait_their_turn_for_memory) {
    struct flash_model *model = flash_model_create(1, 4 * MIB, _i);
    fill(model, 0, 20, 100000);
    reserve_set_limits(250000, 250000);
    ck_assert_uint_eq(read_back(model, 0, 20), 20);
    ck_assert_uint_eq(reserve_waits(), 18);
    flash_model_destroy(model);
}

static void drop_page_cache(const struct flash_model *model) {
    EACH_FILE (file, model->flash) {
        ck_assert_int_eq(fdatasync(file->descriptor), 0);
        ck_assert_int_eq(posix_fadvise(file->descriptor, 0, 0, POSIX_FADV_DONTNEED), 0);
    }
}

START_TEST(values_that_have_left_the_page_cache_are_read) {
    struct flash_model *model = flash_model_create(2, 2 * MIB, _i);
    fill(model, 0, 1000, LENGTH);
    drop_page_cache(model);
    ck_assert_uint_eq(read_back(model, 0, 1000), 1000);
    flash_model_destroy(model);
}

START_TEST(large_values_go_past_the_page_cache_only_once_they_have_left_it) {
    struct flash_model *model = flash_model_create(1, 32 * MIB, _i);
    const struct flash_file *file = model->flash->files;
    fill(model, 0, 20, 299999);
    ck_assert_uint_eq(read_back(model, 0, 20), 20);
    ck_assert_uint_eq(flash_model_figure(model, FLASH_READS_DIRECT), 0);
    drop_page_cache(model);
    ck_assert_uint_eq(read_back(model, 0, 20), 20);
    /* A file system in memory has no disk to read from. */
    struct statfs system;
    ck_assert_int_eq(fstatfs(file->descriptor, &system), 0);
    bool has_disk = file->direct_descriptor >= 0 && system.f_type != TMPFS_MAGIC;
    ck_assert_uint_eq(flash_model_figure(model, FLASH_READS_DIRECT), has_disk ? 20 : 0);
    ck_assert_int_eq(ftruncate(file->descriptor, FILE_HEADER_SIZE + 1000), 0);
    ck_assert_uint_eq(read_back(model, 0, 20), 0);
    flash_model_destroy(model);
}

START_TEST(damage_to_any_byte_of_a_record_is_a_miss) {
    enum { SHORT = 10, RECORD = 13 + 4 + SHORT };
    struct flash_model *model = flash_model_create(1, MIB, _i);
    for (size_t at = 0; at < RECORD; at++) {
        fill(model, 0, 1, SHORT);
        uint64_t location = model->entries[0].location;
        const struct region *region = regions_find(model->flash, location);
        off_t position = (off_t)(regions_position(region, regions_offset(location)) + at);
        char byte = 0;
        ck_assert_int_eq(pread(region->file->descriptor, &byte, 1, position), 1);
        byte ^= 1;
        ck_assert_int_eq(pwrite(region->file->descriptor, &byte, 1, position), 1);
        ck_assert_uint_eq(read_back(model, 0, 1), 0);
    }
    ck_assert_uint_eq(flash_model_figure(model, FLASH_DAMAGED), RECORD);
    flash_model_destroy(model);
}

START_TEST(the_other_file_goes_on_when_one_is_removed) {
    struct flash_model *model = flash_model_create(2, MIB, false);
    fill(model, 0, 400, LENGTH);
    unlink(model->paths[0]);
    turn_until(model, FLASH_FILE_ERRORS, 1);
    ck_assert_uint_gt(model->swept, 100);
    ck_assert_uint_eq(read_back(model, 0, 400), 400 - model->swept);
    fill(model, 400, 700, LENGTH);
    ck_assert_uint_eq(read_back(model, 400, 700), 300);
    flash_model_destroy(model);
}

/* A pipe in the file's place makes io_uring wait, as a disk that hangs would. */
START_TEST(a_read_that_hangs_in_the_ring_is_given_up_and_the_file_recovers) {
    struct flash_model *model = flash_model_create(1, MIB, true);
    bool hangs = flash_reader_has_io_uring(model->reader);
    fill(model, 0, 3, LENGTH);
    free((char *)flash_seal(model->flash, &(size_t){0}));
    int ends[2];
    int descriptor = model->flash->files[0].descriptor;
    int real = dup(descriptor);
    ck_assert_int_eq(pipe(ends), 0);
    dup2(ends[0], descriptor);
    flash_model_get(model, 0);
    flash_model_turn(model);
    model->flash->timeout = 0;
    flash_model_settle(model);
    ck_assert_uint_eq(read_back(model, 1, 2), 0);
    ck_assert_uint_eq(model->misses, 2);
    /* Where io_uring is not allowed, a pipe is an error at once. */
    ck_assert_uint_eq(flash_model_figure(model, hangs ? FLASH_TIMEOUTS : FLASH_READ_ERRORS), 2);
    model->flash->timeout = model->settings.timeout;
    dup2(real, descriptor);
    close(ends[1]);
    turn_until(model, FLASH_READS_PENDING, 0);
    ck_assert_uint_eq(read_back(model, 2, 3), 1);
    flash_model_destroy(model);
}

START_TEST(a_description_resumes_the_files_only_once) {
    struct flash_model *model = flash_model_create(2, MIB, false);
    fill(model, 0, 500, LENGTH);
    struct text first = flash_model_stop(model);
    flash_model_start(model, first);
    ck_assert_uint_eq(read_back(model, 0, 500), 500);
    free((char *)flash_model_stop(model).data);
    flash_model_start(model, first);
    ck_assert_uint_eq(flash_model_figure(model, FLASH_ITEMS), 0);
    free((char *)first.data);
    flash_model_destroy(model);
}

START_TEST(restarts_waste_no_room) {
    struct flash_model *model = flash_model_create(1, MIB, false);
    for (size_t first = 0; first < 400; first += 20) {
        fill(model, first, first + 20, LENGTH);
        struct text description = flash_model_stop(model);
        flash_model_start(model, description);
        free((char *)description.data);
    }
    ck_assert_uint_eq(read_back(model, 0, 400), 400);
    flash_model_destroy(model);
}

START_TEST(a_file_is_private_and_has_one_user) {
    struct flash_model *model = flash_model_create(1, MIB, false);
    struct text description = flash_model_stop(model);
    ck_assert_int_eq(chmod(model->paths[0], 0666), 0);
    flash_model_start(model, description);
    free((char *)description.data);
    struct stat status;
    ck_assert_int_eq(stat(model->paths[0], &status), 0);
    ck_assert_uint_eq(status.st_mode & ALLPERMS, 0600);
    fill(model, 0, 10, LENGTH);
    struct error error;
    ck_assert_ptr_null(flash_open(&model->settings, (struct flash_owner){0}, &error));
    ck_assert_ptr_nonnull(strstr(error.text, "another process is using it"));
    ck_assert_uint_eq(read_back(model, 0, 10), 10);
    flash_model_destroy(model);
}

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, random_operations_agree_with_the_model, 0, 8);
    tcase_add_test(tests, overwrites_evict_nothing_while_the_file_has_room);
    tcase_add_test(tests, a_full_file_drops_the_oldest_values_that_were_not_read);
    tcase_add_test(tests, rescues_are_bounded_even_if_everything_is_read);
    tcase_add_loop_test(tests, a_stampede_is_one_read, 0, 2);
    tcase_add_loop_test(tests, reads_wait_their_turn_for_memory, 0, 2);
    tcase_add_loop_test(tests, values_that_have_left_the_page_cache_are_read, 0, 2);
    tcase_add_loop_test(tests, large_values_go_past_the_page_cache_only_once_they_have_left_it, 0,
                        2);
    tcase_add_loop_test(tests, damage_to_any_byte_of_a_record_is_a_miss, 0, 2);
    tcase_add_test(tests, the_other_file_goes_on_when_one_is_removed);
    tcase_add_test(tests, a_read_that_hangs_in_the_ring_is_given_up_and_the_file_recovers);
    tcase_add_test(tests, a_description_resumes_the_files_only_once);
    tcase_add_test(tests, restarts_waste_no_room);
    tcase_add_test(tests, a_file_is_private_and_has_one_user);
}
