/* What a follower parses: the feeds of a larder and of Redis, PostgreSQL's payloads, and a source's
 * key on its way back through a template. The first byte chooses which. */
#include "config/scan.h"
#include "fuzz.h"
#include "loader/key_map.h"
#include "upstream/feed_decoder.h"

/* Sums up everything that it is told, in order. */
struct transcript {
    struct feed_listener listener;
    uint64_t sum;
    bool subscribed, failed;
};

static void note(struct feed_listener *listener, char event, struct text text) {
    struct transcript *transcript = CONTAINER_OF(listener, struct transcript, listener);
    INVARIANT(!transcript->failed);
    INVARIANT(event == 'F' || transcript->subscribed == (event != 'S'));
    transcript->subscribed |= event == 'S';
    transcript->failed = event == 'F';
    transcript->sum = transcript->sum * 31 + (uint64_t)event;
    for (size_t i = 0; i < text.length; i++)
        transcript->sum = transcript->sum * 31 + (unsigned char)text.data[i];
}

/* A notice that is passed on must read back as it was. */
static void check_round_trip(const struct notice *notice) {
    char line[NOTICE_LINE_MAX];
    char bytes[KEY_MAX];
    struct text written = {line, (size_t)(notice_put(line, notice) - line)};
    struct notice again;
    INVARIANT(!memchr(line, '\n', written.length) && notice_read(&again, written, bytes));
    INVARIANT(again.kind == notice->kind && text_equal(again.text, notice->text));
    INVARIANT(again.tag == notice->tag && again.writer == notice->writer);
    INVARIANT(again.path_length == notice->path_length &&
              memcmp(again.path, notice->path, again.path_length * sizeof *again.path) == 0);
    INVARIANT(notice_line_concerns(written, text_of("")));
}

static void on_subscribed(struct feed_listener *listener, UNUSED bool resumed,
                          UNUSED uint64_t source) {
    note(listener, 'S', text_of(""));
}

static void on_notice(struct feed_listener *listener, const struct notice *notice) {
    note(listener, (char)('0' + notice->kind), notice->text);
    if (notice->text.length <= KEY_MAX && (notice->text.length || notice->kind != NOTICE_KEY))
        check_round_trip(notice);
}

static void on_bad_notice(struct feed_listener *listener, struct text quote) {
    note(listener, 'B', quote);
}

static void on_heartbeat(struct feed_listener *listener) {
    note(listener, 'H', text_of(""));
}

static void on_failure(struct feed_listener *listener, const char *cause) {
    note(listener, 'F', text_of(cause));
}

static uint64_t decode(const struct feed_dialect *dialect, struct text input, size_t piece) {
    struct transcript transcript = {
        .listener = {on_subscribed, on_notice, on_bad_notice, on_heartbeat, on_failure}};
    struct feed_decoder decoder = {.dialect = dialect, .listener = &transcript.listener};
    while (input.length) {
        size_t count = min_u64(piece, input.length);
        feed_decoder_take(&decoder, scan_first(input, count));
        input = scan_skip(input, count);
    }
    return transcript.sum;
}

static void fuzz_feed(const struct feed_dialect *dialect, struct text input) {
    size_t piece = 1 + fuzz_choice(&input) % 32;
    INVARIANT(decode(dialect, input, piece) == decode(dialect, input, input.length));
}

static void fuzz_payload(struct text payload) {
    struct notice notice;
    if (notice_read_payload(&notice, payload))
        check_round_trip(&notice);
}

/* The input is a pattern, a template and a key, on three lines. The way back must find the key. */
static void fuzz_key_map(struct text input) {
    struct text source = scan_field(&input, "\n");
    struct text template = scan_field(&input, "\n");
    struct pattern pattern;
    struct error error;
    if (!pattern_parse(&pattern, source, &error) || template.length > 2048 ||
        !template_check(template, &pattern, &error))
        return;
    struct text rest = template;
    struct text name;
    pattern_next_name(&rest, &name);
    if (!name.length)
        return;
    struct key_map map;
    struct found_keys found;
    key_map_init(&map, &pattern, template);
    key_map_back(&map, input, &found);
    char bytes[SOURCE_KEY_MAX];
    bool is_key = input.length > 0 && input.length <= KEY_MAX;
    struct text source_key = is_key ? key_map_forward(&map, input, bytes) : (struct text){0};
    if (!source_key.data)
        return;
    INVARIANT(text_starts_with(source_key, map.head));
    char prefix[KEY_MAX];
    INVARIANT(text_starts_with(input, key_map_prefix_back(&map, source_key, prefix)));
    bool accounted_for = !key_map_back(&map, source_key, &found);
    for (size_t i = 0; i < found.count; i++)
        accounted_for |= text_equal(found.keys[i], input);
    INVARIANT(accounted_for);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct text input = {(const char *)data, size};
    switch (fuzz_choice(&input) % 4) {
    case 0:
        fuzz_feed(&larder_feed_dialect, input);
        break;
    case 1:
        fuzz_feed(&redis_feed_dialect, input);
        break;
    case 2:
        fuzz_payload(input);
        break;
    default:
        fuzz_key_map(input);
    }
    return 0;
}
