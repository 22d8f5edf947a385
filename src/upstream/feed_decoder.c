#include "upstream/feed_decoder.h"

#include <inttypes.h>

#include "config/scan.h"
#include "upstream/drivers.h"

enum { QUOTE_MAX = 200 };

void feed_decoder_restart(struct feed_decoder *decoder) {
    *decoder = (struct feed_decoder){.dialect = decoder->dialect,
                                     .listener = decoder->listener,
                                     .source = decoder->source,
                                     .position = decoder->position};
}

void feed_decoder_fail(struct feed_decoder *decoder, const char *cause) {
    if (decoder->failed)
        return;
    decoder->failed = true;
    decoder->listener->on_failure(decoder->listener, cause);
}

static void fail_quoting(struct feed_decoder *decoder, const char *what, struct text quote) {
    struct error error;
    error_set(&error, "%s: %.*s", what, (int)min_u64(quote.length, QUOTE_MAX), quote.data);
    feed_decoder_fail(decoder, error.text);
}

/* ---- Lines and strings ---- */

static void collect(struct feed_decoder *decoder, struct text *input, size_t count) {
    if (decoder->length + count <= sizeof decoder->line)
        memcpy(decoder->line + decoder->length, input->data, count);
    decoder->length += count;
    *input = scan_skip(*input, count);
}

/* What has been collected, without its CRLF. The data is NULL if it did not fit. */
static struct text take_collected(struct feed_decoder *decoder) {
    size_t length = decoder->length;
    decoder->length = 0;
    if (length > sizeof decoder->line)
        return (struct text){0};
    if (length >= 2 && memcmp(decoder->line + length - 2, "\r\n", 2) == 0)
        return (struct text){decoder->line, length - 2};
    feed_decoder_fail(decoder, CAUSE_RUBBISH);
    return (struct text){0};
}

static void continue_string(struct feed_decoder *decoder, struct text *input) {
    size_t count = min_u64(decoder->string_left, input->length);
    collect(decoder, input, count);
    decoder->string_left -= count;
    if (decoder->string_left)
        return;
    struct text string = take_collected(decoder);
    if (!decoder->failed)
        decoder->dialect->take_string(decoder, string);
}

static void continue_line(struct feed_decoder *decoder, struct text *input) {
    const char *end = memchr(input->data, '\n', input->length);
    collect(decoder, input, end ? (size_t)(end + 1 - input->data) : input->length);
    if (!end && decoder->length <= sizeof decoder->line)
        return;
    struct text line = take_collected(decoder);
    if (line.length)
        decoder->dialect->take_line(decoder, line);
    else
        feed_decoder_fail(decoder, CAUSE_RUBBISH);
}

void feed_decoder_take(struct feed_decoder *decoder, struct text input) {
    while (input.length && !decoder->failed) {
        if (decoder->string_left)
            continue_string(decoder, &input);
        else
            continue_line(decoder, &input);
    }
}

/* ---- larder: `watch invalidations` ---- */

enum { LARDER_AWAITS_OK, LARDER_ACCEPTED };

/* The prefix is cut before the first byte that the command cannot carry. That is safe, because a
 * shorter prefix only brings more notices. */
static bool larder_subscribe(const struct feed_decoder *decoder, struct text prefix,
                             struct evbuffer *output) {
    size_t length = 0;
    while (length < min_u64(prefix.length, KEY_MAX) && prefix.data[length] != '=' &&
           text_is_word((struct text){prefix.data + length, 1}))
        length++;
    if (evbuffer_add_printf(output, "watch invalidations%s%.*s", length ? " " : "", (int)length,
                            prefix.data) < 0)
        return false;
    if (decoder->source && evbuffer_add_printf(output, " resume=%016" PRIx64 ":%" PRIu64,
                                               decoder->source, decoder->position) < 0)
        return false;
    return evbuffer_add(output, "\r\n", 2) == 0;
}

static void larder_take_opening(struct feed_decoder *decoder, uint64_t position, struct text rest) {
    struct text word = text_next_word(&rest);
    bool resumed = text_is(word, "resumed");
    uint64_t source = 0;
    bool valid =
        (resumed || text_is(word, "started")) && notice_read_id(text_next_word(&rest), &source);
    if (!valid || (resumed && (source != decoder->source || position != decoder->position))) {
        feed_decoder_fail(decoder, CAUSE_RUBBISH);
        return;
    }
    decoder->subscribed = true;
    decoder->source = source;
    decoder->position = position;
    decoder->listener->on_subscribed(decoder->listener, resumed, source);
}

static void larder_take_notice(struct feed_decoder *decoder, struct text line) {
    struct notice notice;
    char bytes[KEY_MAX];
    if (!notice_read(&notice, line, bytes)) {
        decoder->listener->on_bad_notice(decoder->listener, line);
        return;
    }
    if (notice.path_length < NOTICE_PATH_MAX)
        notice.path[notice.path_length++] = decoder->source;
    decoder->listener->on_notice(decoder->listener, &notice);
}

static void larder_take_line(struct feed_decoder *decoder, struct text line) {
    struct text rest = line;
    uint64_t position = 0;
    if (decoder->step == LARDER_AWAITS_OK && text_is(line, "OK")) {
        decoder->step = LARDER_ACCEPTED;
    } else if (decoder->step == LARDER_AWAITS_OK && text_is(line, "ERROR")) {
        feed_decoder_fail(decoder, "the server does not know `watch invalidations`, so it is "
                                   "memcached or an older larder, which cannot be followed");
    } else if (decoder->step == LARDER_AWAITS_OK ||
               !text_to_u64(text_next_word(&rest), &position)) {
        fail_quoting(decoder, "the server answered `watch invalidations` with", line);
    } else if (!decoder->subscribed) {
        larder_take_opening(decoder, position, rest);
    } else {
        decoder->position = position;
        if (text_is(scan_trim(rest), "heartbeat"))
            decoder->listener->on_heartbeat(decoder->listener);
        else
            larder_take_notice(decoder, rest);
    }
}

const struct feed_dialect larder_feed_dialect = {
    .subscribe = larder_subscribe,
    .heartbeat_request = "heartbeat\r\n",
    .take_line = larder_take_line,
};

/* ---- Redis: client tracking in broadcast mode, over RESP3 ----
 *
 * A message is ">2", the string "invalidate", and then either "*N" and N keys, or a null for a
 * flush. hiredis would buffer a message of any size, and before version 1 it lacks RESP3. */

enum { REDIS_BETWEEN_MESSAGES, REDIS_AWAITS_NAME, REDIS_AWAITS_COUNT, REDIS_AWAITS_KEYS };

static bool redis_subscribe(UNUSED const struct feed_decoder *decoder, struct text prefix,
                            struct evbuffer *output) {
    return evbuffer_add_printf(output,
                               "*2\r\n$5\r\nHELLO\r\n$1\r\n3\r\n"
                               "*6\r\n$6\r\nCLIENT\r\n$8\r\nTRACKING\r\n$2\r\nON\r\n"
                               "$5\r\nBCAST\r\n$6\r\nPREFIX\r\n$%zu\r\n",
                               prefix.length) >= 0 &&
           evbuffer_add(output, prefix.data, prefix.length) == 0 &&
           evbuffer_add(output, "\r\n", 2) == 0;
}

static bool redis_read_count(struct text line, const char *type, uint64_t *count) {
    return scan_accept(&line, type) && text_to_u64(line, count) && *count <= UINT32_MAX;
}

/* The reply to HELLO holds no status line, so the first "+OK" is the reply to CLIENT TRACKING. */
static bool redis_take_greeting(struct feed_decoder *decoder, struct text line) {
    if (!text_is(line, "+OK"))
        return line.data[0] == '%' || line.data[0] == '*' || line.data[0] == ':';
    decoder->subscribed = true;
    decoder->listener->on_subscribed(decoder->listener, false, 0);
    return true;
}

static bool redis_take_count(struct feed_decoder *decoder, struct text line) {
    bool flushed = text_is(line, "_");
    if (flushed)
        decoder->listener->on_notice(decoder->listener,
                                     &(struct notice){.kind = NOTICE_PREFIX, .text = text_of("")});
    else if (!redis_read_count(line, "*", &decoder->keys_left))
        return false;
    decoder->step = decoder->keys_left ? REDIS_AWAITS_KEYS : REDIS_BETWEEN_MESSAGES;
    return true;
}

/* Returns whether the line belongs here. */
static bool redis_take_part(struct feed_decoder *decoder, struct text line) {
    uint64_t length = 0;
    bool wants_string = decoder->step == REDIS_AWAITS_NAME || decoder->step == REDIS_AWAITS_KEYS;
    if (redis_read_count(line, "$", &length)) {
        decoder->string_left = length + 2;
        return wants_string || !decoder->subscribed;
    }
    if (!decoder->subscribed)
        return redis_take_greeting(decoder, line);
    if (decoder->step == REDIS_AWAITS_COUNT)
        return redis_take_count(decoder, line);
    if (wants_string)
        return false;
    if (text_is(line, ">2")) {
        decoder->step = REDIS_AWAITS_NAME;
        return true;
    }
    /* An ACL may forbid PING, and the refusal keeps its place in the stream just as well. */
    if (!text_is(line, "+PONG") && !text_starts_with(line, text_of("-NOPERM")) &&
        !text_starts_with(line, text_of("-ERR unknown command")))
        return false;
    decoder->listener->on_heartbeat(decoder->listener);
    return true;
}

static void redis_take_line(struct feed_decoder *decoder, struct text line) {
    if (redis_take_part(decoder, line))
        return;
    if (scan_accept(&line, "-"))
        fail_quoting(decoder, "Redis answered", line);
    else
        feed_decoder_fail(decoder, CAUSE_RUBBISH);
}

static void redis_take_string(struct feed_decoder *decoder, struct text string) {
    if (decoder->step == REDIS_AWAITS_NAME) {
        decoder->step = REDIS_AWAITS_COUNT;
        if (!text_is(string, "invalidate"))
            feed_decoder_fail(decoder, CAUSE_RUBBISH);
    } else if (decoder->step == REDIS_AWAITS_KEYS) {
        if (--decoder->keys_left == 0)
            decoder->step = REDIS_BETWEEN_MESSAGES;
        if (string.data)
            decoder->listener->on_notice(decoder->listener,
                                         &(struct notice){.kind = NOTICE_KEY, .text = string});
    }
}

const struct feed_dialect redis_feed_dialect = {
    .subscribe = redis_subscribe,
    .heartbeat_request = "*1\r\n$4\r\nPING\r\n",
    .take_line = redis_take_line,
    .take_string = redis_take_string,
};
