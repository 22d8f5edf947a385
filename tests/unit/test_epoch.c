/* A reader that stalls in the middle of a read. */
#include <pthread.h>
#include <unistd.h>

#include "store_support.h"

enum { KEYS = 1000, LENGTH = 2000, WRITES = 40000 };

static _Atomic unsigned writes_done;

static void *overwrite(UNUSED void *argument) {
    for (; writes_done < WRITES; writes_done++)
        INVARIANT(write_key("k", writes_done % KEYS, LENGTH));
    return NULL;
}

START_TEST(a_stalled_reader_keeps_its_value_and_holds_writers_up_instead_of_memory) {
    configure("");
    write_keys("k", KEYS, LENGTH);
    struct entry seen;
    epoch_enter();
    struct probe probe = store_probe(catalog->routes.caches[0]->store, text_of("k1"));
    ck_assert_int_eq(store_read(&probe, now, true, &seen), LOOKUP_FOUND);

    pthread_t writer;
    ck_assert_int_eq(pthread_create(&writer, NULL, overwrite, NULL), 0);
    while (epoch_pending_bytes() <= MIB)
        usleep(1000);
    /* The writer is given every chance to go on, and must not. */
    for (int chance = 0; chance < 100; chance++) {
        usleep(1000);
        ck_assert_uint_le(epoch_pending_bytes(), 2 * MIB);
    }
    ck_assert_uint_lt(writes_done, WRITES / 10);
    ck_assert(text_is(seen.key, "k1") && seen.value.stored.data[0] == 'b' &&
              seen.value.stored.data[LENGTH - 1] == 'b');
    epoch_leave();
    pthread_join(writer, NULL);
    ck_assert_uint_eq(held("k", KEYS), KEYS);
}
END_TEST

static void *read_often(UNUSED void *argument) {
    for (int round = 0; round < 100; round++) {
        INVARIANT(held("k", KEYS) == KEYS);
        epoch_throttle();
    }
    return NULL;
}

START_TEST(a_stalled_reader_holds_up_no_thread_that_only_reads) {
    configure("");
    write_keys("k", KEYS, LENGTH);
    epoch_collect();
    epoch_enter();
    pthread_t writer;
    pthread_t reader;
    ck_assert_int_eq(pthread_create(&writer, NULL, overwrite, NULL), 0);
    while (epoch_pending_bytes() <= MIB)
        usleep(1000);
    ck_assert_int_eq(pthread_create(&reader, NULL, read_often, NULL), 0);
    pthread_join(reader, NULL);
    ck_assert_uint_lt(writes_done, WRITES);
    epoch_leave();
    pthread_join(writer, NULL);
}
END_TEST

void suite_fill(TCase *tests) {
    add_catalog_fixture(tests);
    tcase_add_test(tests, a_stalled_reader_holds_up_no_thread_that_only_reads);
    tcase_add_test(tests, a_stalled_reader_keeps_its_value_and_holds_writers_up_instead_of_memory);
}
