/* Compression on its own: frames, dictionaries, kinds, lessons and drift. */
#include <sched.h>
#include <stdlib.h>

#include "codec/codec.h"
#include "codec/drift.h"
#include "config/config.h"
#include "memory/reserve.h"
#include "records.h"
#include "suite.h"

enum { OWNER = 3 };
#define SAMPLE_BYTES (512 * KIB)
#define MEMORY (64 * MIB)

START_TEST(drift_is_a_change_either_way_from_the_first_stretch) {
    for (uint64_t second = 200; second <= 400; second += 100) {
        struct drift drift = {0};
        ck_assert(!drift_observe(&drift, 999, 1, 1000));
        ck_assert(!drift_observe(&drift, 1000, 300, 1000));
        ck_assert(drift_observe(&drift, 2000, 300 + second, 1000) == (second != 300));
    }
}
END_TEST

static unsigned stretches_until_due(struct drift *drift) {
    unsigned stretches = 1;
    while (!drift_observe(drift, drift->plain + 1000, drift->stored + 300, 1000))
        stretches++;
    return stretches;
}

START_TEST(steady_values_get_a_lesson_ever_more_rarely_until_one_helps) {
    struct drift drift = {0};
    for (unsigned expected = 64; expected <= 256; expected *= 2) {
        ck_assert_uint_eq(stretches_until_due(&drift), expected);
        drift_note_lesson(&drift, drift.plain, drift.stored, 0);
    }
    drift_note_lesson(&drift, drift.plain, drift.stored, 0.3);
    ck_assert_uint_eq(stretches_until_due(&drift), 64);
}
END_TEST

START_TEST(random_bytes_are_told_from_text_without_compressing_them) {
    char bytes[RECORD_MOST];
    unsigned random_passed = 0;
    for (uint64_t i = 0; i < 1000; i++) {
        for (enum record_kind kind = 0; kind < RECORD_RANDOM; kind++)
            ck_assert(codec_is_promising(record_make(bytes, kind, i)));
        random_passed += codec_is_promising(record_make(bytes, RECORD_RANDOM, i));
    }
    ck_assert_uint_lt(random_passed, 10);
}
END_TEST

/* Of the first `kinds` kinds, in turn. */
static struct sample *sample_of(unsigned kinds) {
    struct sample *sample = sample_create(SAMPLE_BYTES);
    char bytes[RECORD_MOST];
    for (uint64_t i = 0; sample_percent_full(sample) < 100; i++)
        sample_add(sample, record_make(bytes, i % kinds, i));
    return sample;
}

START_TEST(unlike_values_never_share_a_kind) {
    struct sample *sample = sample_of(3);
    struct kinds kinds;
    kinds_find(&kinds, sample);
    unsigned taken_by[KINDS_MOST] = {0};
    char bytes[RECORD_MOST];
    for (unsigned i = 100000; i < 100300; i++) {
        unsigned *taken = &taken_by[kinds_classify(&kinds, record_make(bytes, i % 3, i))];
        ck_assert(*taken == 0 || *taken == 1 + i % 3);
        *taken = 1 + i % 3;
    }
    sample_destroy(sample);
}
END_TEST

#ifdef HAVE_ZSTD
static void collect_everything(void) {
    while (epoch_pending_bytes())
        epoch_collect();
}

static void offer(struct codec *codec, enum record_kind kind) {
    char bytes[RECORD_MOST];
    codec_start_sampling(codec, SAMPLE_BYTES);
    for (uint64_t i = 0; i < 4000; i++)
        codec_offer(codec, record_make(bytes, kind, i));
}

static void wait_until_idle(struct codec *codec) {
    while (codec_state(codec) != CODEC_IDLE)
        sched_yield();
}

static void teach(struct codec *codec, enum record_kind kind, uint64_t memory) {
    offer(codec, kind);
    codec_start_training(codec, memory);
    wait_until_idle(codec);
}

/* Returns the frame's length. */
static size_t round_trip(const struct codebook *codebook, struct text plain) {
    char *room = malloc(FRAME_ROOM(plain.length));
    char *back = malloc(plain.length + 1);
    struct compressed result = codebook_compress(codebook, plain, room);
    ck_assert(result.dictionary);
    ck_assert(dictionary_expand(result.dictionary, result.frame, back, plain.length));
    ck_assert(text_equal(plain, (struct text){back, plain.length}));
    ck_assert(!dictionary_expand(result.dictionary, result.frame, back, plain.length + 1));
    free(room);
    free(back);
    return result.frame.length;
}

static double ratio_of(const struct codebook *codebook, enum record_kind kind) {
    char bytes[RECORD_MOST];
    size_t plain = 0;
    size_t stored = 0;
    for (uint64_t i = 100000; i < 100200; i++) {
        struct text value = record_make(bytes, kind, i);
        plain += value.length;
        stored += round_trip(codebook, value);
    }
    return (double)plain / (double)stored;
}

START_TEST(values_of_every_length_and_texture_come_back_unchanged) {
    static const size_t lengths[] = {
        0, 1, 9, 24, 255, 4096, FRAME_SHORT_MOST, FRAME_SHORT_MOST + 1, 128 * KIB + 1, MIB};
    struct sample *sample = sample_of(3);
    struct codebook *codebook = codebook_train(sample, true, OWNER);
    char *value = calloc(1, MIB + RECORD_MOST);
    for (enum record_kind kind = 0; kind <= RECORD_RANDOM; kind++) {
        for (size_t i = 0; i < COUNT_OF(lengths); i++)
            round_trip(codebook, (struct text){value, lengths[i]});
        for (size_t at = 0; at < MIB;)
            at += record_make(value + at, RECORD_RANDOM - kind, at).length;
    }
    free(value);
    codebook_release(codebook);
    sample_destroy(sample);
    collect_everything();
}
END_TEST

START_TEST(each_kind_in_a_mixture_compresses_nearly_as_it_does_alone) {
    struct sample *mixed = sample_of(3);
    struct sample *users = sample_of(1);
    struct codebook *for_all = codebook_train(mixed, true, OWNER);
    struct codebook *for_users = codebook_train(users, false, OWNER);
    for (enum record_kind kind = 0; kind < RECORD_RANDOM; kind++)
        ck_assert_double_gt(ratio_of(for_all, kind), 3);
    ck_assert_double_gt(ratio_of(for_all, RECORD_USER), 0.85 * ratio_of(for_users, RECORD_USER));
    ck_assert_double_lt(ratio_of(for_users, RECORD_PAGE), 1.5);
    codebook_release(for_all);
    codebook_release(for_users);
    sample_destroy(mixed);
    sample_destroy(users);
    collect_everything();
}
END_TEST

START_TEST(a_sample_too_small_or_uniform_to_train_on_still_gives_a_codebook) {
    static const char zeros[SAMPLE_VALUE_MOST];
    for (unsigned count = 1; count <= 16; count *= 2) {
        struct sample *sample = sample_create(SAMPLE_BYTES);
        for (unsigned i = 0; i < count; i++)
            sample_add(sample, (struct text){zeros, sizeof zeros});
        struct codebook *codebook = codebook_train(sample, true, OWNER);
        ck_assert_uint_lt(round_trip(codebook, (struct text){zeros, sizeof zeros}), 32);
        codebook_release(codebook);
        sample_destroy(sample);
    }
    collect_everything();
}
END_TEST

START_TEST(a_codebook_takes_over_only_if_it_saves_memory) {
    struct codec *codec = codec_create(OWNER);
    teach(codec, RECORD_RANDOM, MEMORY);
    ck_assert(!codec_codebook(codec));
    teach(codec, RECORD_USER, 100 * KIB);
    ck_assert(!codec_codebook(codec));
    teach(codec, RECORD_USER, MEMORY);
    ck_assert_double_gt(ratio_of(codec_codebook(codec), RECORD_USER), 3);
    teach(codec, RECORD_USER, MEMORY);
    ck_assert_uint_eq(codec_history(codec).codebooks, 1);
    teach(codec, RECORD_PAGE, MEMORY);
    ck_assert_uint_eq(codec_history(codec).codebooks, 2);
    ck_assert_double_gt(ratio_of(codec_codebook(codec), RECORD_PAGE), 3);
    codec_destroy(codec);
    collect_everything();
}
END_TEST

START_TEST(forgetting_at_any_stage_leaves_no_dictionary_and_no_charge) {
    struct codec *codec = codec_create(OWNER);
    teach(codec, RECORD_USER, MEMORY);
    ck_assert_uint_gt(reserve_used(), codebook_footprint(codec_codebook(codec)) * 9 / 10);
    offer(codec, RECORD_PAGE);
    codec_forget(codec);
    ck_assert(!codec_codebook(codec) && codec_state(codec) == CODEC_IDLE);
    offer(codec, RECORD_PAGE);
    codec_start_training(codec, MEMORY);
    codec_forget(codec);
    wait_until_idle(codec);
    ck_assert(!codec_codebook(codec));
    codec_destroy(codec);
    collect_everything();
    ck_assert_uint_eq(dictionary_count(OWNER), 0);
    ck_assert_uint_eq(reserve_used(), 0);
}
END_TEST

START_TEST(a_dictionary_outlives_its_last_reference_until_readers_have_left) {
    struct text content = text_of("some bytes that are typical");
    uint16_t number = dictionary_create(content, OWNER);
    dictionary_retain(number);
    dictionary_release(number);
    ck_assert_uint_eq(dictionary_count(OWNER), 1);
    epoch_enter();
    dictionary_release(number);
    epoch_collect();
    ck_assert_uint_eq(dictionary_count(OWNER), 0);
    ck_assert(!dictionary_restore(number, content, OWNER));
    ck_assert(text_equal(dictionary_content(number), content));
    epoch_leave();
    epoch_collect();
    ck_assert(dictionary_restore(number, content, OWNER));
}
END_TEST

START_TEST(a_reader_can_keep_a_dictionary_whose_last_entry_has_just_gone) {
    struct text content = text_of("some bytes that are typical");
    uint16_t number = dictionary_create(content, OWNER);
    epoch_enter();
    dictionary_release(number);
    dictionary_retain_found(number);
    dictionary_release(number);
    dictionary_retain_found(number);
    epoch_leave();
    epoch_collect();
    ck_assert(text_equal(dictionary_content(number), content));
    dictionary_release(number);
    epoch_collect();
    ck_assert(dictionary_restore(number, content, OWNER));
}
END_TEST

START_TEST(the_table_is_bounded_and_refuses_what_is_not_a_dictionary) {
    struct text content = text_of("some bytes that are typical");
    ck_assert(!dictionary_create(text_of("\x37\xa4\x30\xec, and then no tables"), OWNER));
    ck_assert(!dictionary_restore(0, content, OWNER));
    ck_assert(!dictionary_restore(DICTIONARY_NUMBERS, content, OWNER));
    unsigned made = 0;
    while (dictionary_create(content, OWNER))
        made++;
    ck_assert_uint_eq(made, DICTIONARY_NUMBERS - 1);
    struct codec *codec = codec_create(OWNER);
    teach(codec, RECORD_USER, MEMORY);
    ck_assert(!codec_codebook(codec));
    codec_destroy(codec);
}
END_TEST
#else
START_TEST(a_build_without_libzstd_refuses_the_setting_and_says_why) {
    static const char *const files[] = {"[server]\ncompression = zstd\n",
                                        "[cache default]\ncompression = zstd\n"};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        struct error error;
        ck_assert(!config_parse(text_of(files[i]), (char *const[]){NULL}, &error));
        ck_assert_msg(strstr(error.text, "larder.conf:2") && strstr(error.text, "libzstd"), "%s",
                      error.text);
    }
}
END_TEST
#endif

void suite_fill(TCase *tests) {
    tcase_add_test(tests, drift_is_a_change_either_way_from_the_first_stretch);
    tcase_add_test(tests, steady_values_get_a_lesson_ever_more_rarely_until_one_helps);
    tcase_add_test(tests, random_bytes_are_told_from_text_without_compressing_them);
    tcase_add_test(tests, unlike_values_never_share_a_kind);
#ifdef HAVE_ZSTD
    tcase_add_test(tests, values_of_every_length_and_texture_come_back_unchanged);
    tcase_add_test(tests, each_kind_in_a_mixture_compresses_nearly_as_it_does_alone);
    tcase_add_test(tests, a_sample_too_small_or_uniform_to_train_on_still_gives_a_codebook);
    tcase_add_test(tests, a_codebook_takes_over_only_if_it_saves_memory);
    tcase_add_test(tests, forgetting_at_any_stage_leaves_no_dictionary_and_no_charge);
    tcase_add_test(tests, a_dictionary_outlives_its_last_reference_until_readers_have_left);
    tcase_add_test(tests, a_reader_can_keep_a_dictionary_whose_last_entry_has_just_gone);
    tcase_add_test(tests, the_table_is_bounded_and_refuses_what_is_not_a_dictionary);
#else
    tcase_add_test(tests, a_build_without_libzstd_refuses_the_setting_and_says_why);
#endif
}
