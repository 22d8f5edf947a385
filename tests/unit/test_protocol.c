/* The parser gives the same requests wherever its input is cut. */
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "protocol/protocol.h"
#include "suite.h"

#define BYTES(literal)                                                                             \
    { literal, sizeof(literal) - 1 }
/* The lengths are one byte each. */
#define PACKET(opcode, key_length, extras_length, body_length, body)                               \
    "\x80" opcode "\0" key_length extras_length "\0\0\0"                                           \
    "\0\0\0" body_length "opaq\0\0\0\0\0\0\0\0" body

/* `requests` has a letter for the operation of each, and then its key. */
static const struct example {
    struct text input;
    const char *requests;
    bool locked;
} examples[] = {
    {.input = BYTES("get a\r\ngets  b c  \ngat 10 d e\r\ngats 0 f\r\n"), "Ga Gb Gc Gd Ge Gf "},
    {.input = BYTES("set a 1 2 4\r\n\r\n\r\n\r\ncas b 0 -1 0 9 noreply\r\n\r\n"), "Sa Sb "},
    {.input = BYTES("add a 0 0 1\nx\r\nreplace b 0 0 1\nx\r\nappend c 0 0 1\nx\r\n"
                    "prepend d 0 0 1\nx\r\n"),
     "Sa Sb Sc Sd "},
    {.input = BYTES("delete a 0\r\nincr b 1\r\ndecr c 2 noreply\r\ntouch d 3\r\n"), "Da Ab Ac Td "},
    {.input = BYTES("version\r\nstats items\r\nflush_all 5\r\nwatch removals a\r\nquit\r\n"),
     "V R F Cwatch Q "},
    {.input = BYTES("mg YQ== b v N30 R5 T9 Oo\r\nms b 2 F3 C4 MA\r\nxy\r\nmd c I\r\n"
                    "ma d J1 D2 MD\r\nme e\r\nmn\r\n"),
     "Ga Sb Dc Ad Ie N "},
    {.input = BYTES("set a x 0 5\r\nget b\r\nget c\r\n"), "!a Gc "},
    {.input = BYTES("set a 0 0 1\r\nxyzget b\r\n"), "!a Gb "},
    {.input = BYTES("\r\nget\r\nms a 2 v v\r\nmn\r\nmn\r\n"), "! ! !a N "},
    {.input = BYTES("get a\r\nadd b 0 0 2\r\nmn\r\nset c 0 0 6\r\nada pw\r\n"),
     "! !b Lada ",
     .locked = true},
    {.input = BYTES(PACKET("\x0d", "\1", "\0", "\1", "a") PACKET(
         "\x01", "\1", "\x08", "\x0b", "flagtimebxy") PACKET("\x0a", "\0", "\0", "\0", "")),
     "Ga Sb N "},
    {.input = BYTES(PACKET("\x05", "\1", "\x14", "\x15", "..delta..initialtimea")
                        PACKET("\x1c", "\1", "\4", "\5", "timeb")),
     "Aa Tb "},
    {.input = BYTES(PACKET("\x7f", "\1", "\0", "\3", "xyz") PACKET("\x04", "\1", "\0", "\1", "a")),
     "! Da "},
    {.input = BYTES(PACKET("\x21", "\5", "\0", "\x0c", "PLAIN\0ada\0pw")), "Lada ", .locked = true},
};

struct transcript {
    char summary[256], details[4096];
};

static void write_text(FILE *file, struct text text) {
    fprintf(file, " %zu:", text.length);
    for (size_t i = 0; text.data && i < text.length; i++)
        fprintf(file, "%02x", (unsigned char)text.data[i]);
}

static void record(FILE *summary, FILE *details, const struct request *request) {
    if (request->operation == OP_NOTHING)
        return;
    fprintf(summary, "%c%.*s ", "GSDATI-!NVQFRMLC"[request->operation], (int)request -> key.length,
            request->key.length ? request->key.data : "");
    fprintf(details,
            "\n%d %d %d %" PRIx32 " %" PRIx32 " %" PRIx32 " %" PRId64 " %" PRId64 " %" PRId64
            " %" PRIu64 " %" PRIu64 " %" PRIu64,
            request->dialect, request->mode, request->opcode, request->options, request->flags,
            request->opaque, request->exptime, request->vivify_exptime, request->recache,
            request->compare_cas, request->delta, request->initial);
    write_text(details, request->value);
    write_text(details, request->words);
}

/* Offers a copy of exactly this size, so that a sanitizer sees any read beyond it. */
static size_t offer(struct parser *parser, struct text input, FILE *summary, FILE *details) {
    if (!input.length)
        return 0;
    char *copy = malloc(input.length);
    ck_assert_ptr_nonnull(copy);
    memcpy(copy, input.data, input.length);
    struct request request;
    char key[KEY_MAX];
    size_t taken = 0;
    for (size_t size;
         (size = protocol_parse(parser, (struct text){copy + taken, input.length - taken}, &request,
                                key));
         taken += size)
        record(summary, details, &request);
    free(copy);
    return taken;
}

/* `first` bytes arrive, and then `step` at a time. */
static struct transcript parse(const struct example *example, size_t first, size_t step) {
    struct transcript transcript = {0};
    FILE *summary = fmemopen(transcript.summary, sizeof transcript.summary, "w");
    FILE *details = fmemopen(transcript.details, sizeof transcript.details, "w");
    struct parser parser = {.binding = BINDING_AUTO, .locked = example->locked};
    struct text input = example->input;
    size_t taken = 0;
    for (size_t arrived = first; arrived < input.length + step; arrived += step) {
        struct text rest = {input.data + taken, min_u64(arrived, input.length) - taken};
        taken += offer(&parser, rest, summary, details);
    }
    fclose(summary);
    fclose(details);
    ck_assert_uint_eq(taken, input.length);
    return transcript;
}

START_TEST(a_cut_at_any_byte_gives_the_same_requests) {
    const struct example *example = &examples[_i];
    size_t length = example->input.length;
    struct transcript whole = parse(example, length, length);
    ck_assert_str_eq(whole.summary, example->requests);
    for (size_t cut = 1; cut < length; cut++) {
        struct transcript parts[] = {parse(example, cut, length), parse(example, cut, 1)};
        for (size_t i = 0; i < COUNT_OF(parts); i++) {
            ck_assert_str_eq(parts[i].summary, whole.summary);
            ck_assert_str_eq(parts[i].details, whole.details);
        }
    }
}
END_TEST

START_TEST(a_long_body_is_left_to_the_caller) {
    struct parser parser = {.binding = BINDING_AUTO};
    struct request request;
    char key[KEY_MAX];
    ck_assert_uint_eq(protocol_parse(&parser, text_of("ms k 4095\r\nx"), &request, key), 0);
    ck_assert_uint_eq(protocol_parse(&parser, text_of("ms k 4096\r\nx"), &request, key), 11);
    ck_assert(request.options & WITH_BODY_TO_COME);
    ck_assert_uint_eq(request.value.length, 4096);
}
END_TEST

START_TEST(only_a_get_may_have_a_long_line) {
    char line[PROTOCOL_LINE_MAX + 1];
    struct request request;
    char key[KEY_MAX];
    memset(line, ' ', sizeof line);
    text_put(line, text_of("get"));
    struct text input = {line, sizeof line};
    ck_assert_uint_eq(protocol_parse(&(struct parser){0}, input, &request, key), 0);
    ck_assert_uint_eq(protocol_parse(&(struct parser){.locked = true}, input, &request, key),
                      sizeof line);
    line[0] = 's';
    ck_assert_uint_eq(protocol_parse(&(struct parser){0}, input, &request, key), sizeof line);
    ck_assert(request.options & WITH_CLOSE);
}
END_TEST

static const struct get_limit {
    uint32_t setting, longest;
    const char *error;
} get_limits[] = {
    {0, 4 * MIB, "CLIENT_ERROR line is longer than 4 MiB"},
    {5 * MIB, 5 * MIB, "CLIENT_ERROR line is longer than 5 MiB"},
    {5000, 5000, "CLIENT_ERROR line is longer than 5000 bytes"},
};

START_TEST(the_caller_sets_the_limit_on_a_get) {
    const struct get_limit *limit = &get_limits[_i];
    struct parser parser = {.get_line_max = limit->setting};
    struct request request;
    char key[KEY_MAX];
    char *line = malloc(limit->longest + 1);
    ck_assert_ptr_nonnull(line);
    memset(line, ' ', limit->longest + 1);
    text_put(line, text_of("get"));
    struct text input = {line, limit->longest};
    ck_assert_uint_eq(protocol_parse(&parser, input, &request, key), 0);
    input.length++;
    ck_assert_uint_eq(protocol_parse(&parser, input, &request, key), input.length);
    ck_assert(request.options & WITH_CLOSE);
    ck_assert_str_eq(request.words.data, limit->error);
    free(line);
}
END_TEST

void suite_fill(TCase *tests) {
    tcase_add_loop_test(tests, a_cut_at_any_byte_gives_the_same_requests, 0, COUNT_OF(examples));
    tcase_add_test(tests, a_long_body_is_left_to_the_caller);
    tcase_add_test(tests, only_a_get_may_have_a_long_line);
    tcase_add_loop_test(tests, the_caller_sets_the_limit_on_a_get, 0, COUNT_OF(get_limits));
}
