/* Trains on the input's lines, and checks that each comes back from its frame. Then takes the input
 * for a frame and for a dictionary, which may fail but must do no harm. */
#include <stdlib.h>

#include "codec/codebook.h"
#include "fuzz.h"

static struct text next_line(struct text *rest) {
    const char *end = memchr(rest->data, '\n', rest->length);
    struct text line = {rest->data, end ? (size_t)(end - rest->data) + 1 : rest->length};
    *rest = (struct text){rest->data + line.length, rest->length - line.length};
    return line;
}

static void check_round_trip(const struct codebook *codebook, struct text plain) {
    char *room = malloc(FRAME_ROOM(plain.length));
    char *back = malloc(plain.length + 1);
    struct compressed result = codebook_compress(codebook, plain, room);
    INVARIANT(result.dictionary);
    INVARIANT(dictionary_expand(result.dictionary, result.frame, back, plain.length));
    INVARIANT(text_equal(plain, (struct text){back, plain.length}));
    free(room);
    free(back);
}

static void expand_anything(uint16_t dictionary, struct text frame, size_t length) {
    char *plain = malloc(length + 1);
    dictionary_expand(dictionary, frame, plain, length);
    free(plain);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct text input = {(const char *)data, size};
    unsigned choice = fuzz_choice(&input);
    struct sample *sample = sample_create(8 * KIB);
    for (struct text rest = input; rest.length;)
        sample_add(sample, next_line(&rest));
    struct codebook *codebook = codebook_train(sample, choice & 1, 0);
    INVARIANT(codebook);
    for (struct text rest = input; rest.length;)
        check_round_trip(codebook, next_line(&rest));
    check_round_trip(codebook, input);

    expand_anything(codebook->dictionaries[0], input, (size_t)choice * choice);
    uint16_t damaged = dictionary_create(input, 0);
    if (damaged) {
        expand_anything(damaged, input, (size_t)choice * choice);
        dictionary_release(damaged);
    }
    codebook_release(codebook);
    sample_destroy(sample);
    while (epoch_pending_bytes())
        epoch_collect();
    return 0;
}
