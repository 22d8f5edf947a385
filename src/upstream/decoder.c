#include "upstream/decoder.h"

#include <stdio.h>

#include "upstream/drivers.h"

enum { CRLF_LENGTH = 2 };

void decoder_init(struct decoder *decoder, const struct dialect *dialect, uint64_t value_limit) {
    *decoder = (struct decoder){.dialect = dialect, .value_limit = value_limit};
    decoder_next(decoder);
}

void decoder_destroy(struct decoder *decoder) {
    blob_release(decoder->reply.value);
    if (decoder->parser)
        decoder->dialect->free_parser(decoder->parser);
}

void decoder_next(struct decoder *decoder) {
    blob_release(decoder->reply.value);
    decoder->reply = reply_of(UPSTREAM_OK, NULL);
    decoder->step = 0;
    decoder->errand = ERRAND_NONE;
    decoder->won_lease = false;
}

bool decoder_is_skipping(const struct decoder *decoder) {
    return decoder->lines_to_skip || (decoder->value_left && !decoder->reply.value);
}

enum decoded decoder_finish(struct decoder *decoder, enum upstream_status status) {
    decoder->reply.status = status;
    return DECODED_REPLY;
}

void decoder_blame(struct decoder *decoder, enum upstream_status status, const char *what,
                   struct text quote) {
    snprintf(decoder->cause, sizeof decoder->cause, "%s: %.*s", what, (int)quote.length,
             quote.data);
    blob_release(decoder->reply.value);
    decoder->reply = reply_of(status, decoder->cause);
}

enum decoded decoder_give_up(struct decoder *decoder, const char *cause) {
    decoder->reply.cause = cause;
    return DECODED_RUBBISH;
}

/* Gives the reply a blob for its value, or else a cause. */
static void make_room(struct decoder *decoder, uint64_t length) {
    if (length > decoder->value_limit) {
        decoder->reply = reply_of(UPSTREAM_REFUSED, CAUSE_TOO_LARGE);
        return;
    }
    decoder->reply.value = blob_create_for_load(length, decoder->claim);
    if (!decoder->reply.value) {
        decoder->reply = reply_of(UPSTREAM_NO_MEMORY, CAUSE_NO_MEMORY);
        decoder->reply.memory_wanted = length;
    }
}

enum decoded decoder_expect_value(struct decoder *decoder, uint64_t length, unsigned lines_after) {
    if (length > INT64_MAX)
        return decoder_give_up(decoder, "the reply announces an impossible length");
    decoder->value_left = length + CRLF_LENGTH;
    decoder->lines_after_value = lines_after;
    if (!decoder->reply.cause)
        make_room(decoder, length);
    if (decoder->reply.value)
        return DECODED_NOTHING;
    decoder->lines_to_skip = lines_after;
    return DECODED_REPLY;
}

static const char *take(struct text *input, size_t count) {
    const char *taken = input->data;
    *input = (struct text){taken + count, input->length - count};
    return taken;
}

static enum decoded feed_value(struct decoder *decoder, struct text *input) {
    struct blob *value = decoder->reply.value;
    if (decoder->value_left > CRLF_LENGTH) {
        size_t left = decoder->value_left - CRLF_LENGTH;
        size_t count = min_u64(left, input->length);
        const char *bytes = take(input, count);
        if (value)
            blob_fill(value, value->length - left, bytes, count);
        decoder->value_left -= count;
        return DECODED_NOTHING;
    }
    if (*take(input, 1) != (--decoder->value_left ? '\r' : '\n'))
        return decoder_give_up(decoder, "a value is longer than announced");
    bool ends_reply = value && !decoder->value_left && !decoder->lines_after_value;
    return ends_reply ? DECODED_REPLY : DECODED_NOTHING;
}

static enum decoded take_line(struct decoder *decoder, const struct upstream_request *request,
                              struct text line) {
    const struct dialect *dialect = decoder->dialect;
    if (decoder->lines_to_skip) {
        decoder->lines_to_skip--;
        return DECODED_NOTHING;
    }
    if (decoder->errand == ERRAND_PROBE)
        return dialect->answers_probe(line) ? DECODED_REPLY
                                            : decoder_give_up(decoder, CAUSE_RUBBISH);
    if (!request)
        return dialect->greeting_line(decoder, line);
    return dialect->reply_line(decoder, request->operation, line);
}

static enum decoded feed_line(struct decoder *decoder, const struct upstream_request *request,
                              struct text *input) {
    const char *newline = memchr(input->data, '\n', input->length);
    size_t count = newline ? (size_t)(newline - input->data) + 1 : input->length;
    if (count > sizeof decoder->line - decoder->line_length)
        return decoder_give_up(decoder, "a line of the reply is too long");
    memcpy(decoder->line + decoder->line_length, take(input, count), count);
    decoder->line_length += count;
    if (!newline)
        return DECODED_NOTHING;
    size_t length = decoder->line_length;
    decoder->line_length = 0;
    if (length <= CRLF_LENGTH || decoder->line[length - CRLF_LENGTH] != '\r')
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    struct text line = {decoder->line, length - CRLF_LENGTH};
    return take_line(decoder, request, line);
}

enum decoded decoder_feed(struct decoder *decoder, const struct upstream_request *request,
                          struct text *input) {
    enum decoded outcome = DECODED_NOTHING;
    decoder->claim = request ? request->claim : NULL;
    while (outcome == DECODED_NOTHING && input->length)
        outcome =
            decoder->value_left ? feed_value(decoder, input) : feed_line(decoder, request, input);
    return outcome;
}
