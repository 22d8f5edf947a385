#include "replies.h"

#include "../common/tool.h"
#include "binary.h"
#include "values.h"

#include <ctype.h>
#include <stdio.h>

enum match { MATCH_SAME, MATCH_DIFFERENT, MATCH_INCOMPLETE };

/* Once a comparison has not matched, later ones leave the cursor as it is. */
struct cursor {
    const char *at, *end;
    enum match match;
};

static inline void take(struct cursor *cursor, const char *expected, size_t size) {
    if (UNLIKELY(cursor->match != MATCH_SAME))
        return;
    size_t available = (size_t)(cursor->end - cursor->at);
    if (UNLIKELY(available < size))
        cursor->match =
            memcmp(cursor->at, expected, available) ? MATCH_DIFFERENT : MATCH_INCOMPLETE;
    else if (memcmp(cursor->at, expected, size) != 0)
        cursor->match = MATCH_DIFFERENT;
    else
        cursor->at += size;
}
#define TAKE(cursor, literal) take(cursor, literal, sizeof(literal) - 1)

static inline void take_number_line(struct cursor *cursor, uint32_t number) {
    static char line[16];
    static size_t line_size;
    static uint32_t line_number;
    if (number != line_number || !line_size) {
        line_size = (size_t)(DATA_PUT(data_put_number(line, number), "\r\n") - line);
        line_number = number;
    }
    take(cursor, line, line_size);
}

static inline void take_value(struct cursor *cursor, const struct step *step) {
    const char *listed = values_of_key(step->key_number).data;
    if (listed) {
        take(cursor, listed, step->amount);
        return;
    }
    take(cursor, step->key, DATA_KEY_SIZE);
    /* Comparing each part of a large value as it came would read its start again and again. */
    if (cursor->match == MATCH_SAME &&
        (size_t)(cursor->end - cursor->at) < step->amount - DATA_KEY_SIZE)
        cursor->match = MATCH_INCOMPLETE;
    take(cursor, data_filler(step->key), step->amount - DATA_KEY_SIZE);
}

/* If the reply is about something else, the item is missing, and the next step judges the reply. */
static void take_item(struct cursor *cursor, struct step *step, struct tally *tally) {
    struct cursor start = *cursor;
    TAKE(cursor, "VALUE ");
    take(cursor, step->key, DATA_KEY_SIZE);
    if (cursor->match == MATCH_DIFFERENT && tally->lossy) {
        *cursor = start;
        step->missed = true;
        tally->misses++;
        return;
    }
    TAKE(cursor, " 0 ");
    take_number_line(cursor, step->amount);
    take_value(cursor, step);
    TAKE(cursor, "\r\n");
    tally->hits += cursor->match == MATCH_SAME;
}

static void take_stored(struct cursor *cursor, struct tally *tally) {
    struct cursor start = *cursor;
    TAKE(cursor, "STORED\r\n");
    if (cursor->match == MATCH_DIFFERENT && tally->lossy) {
        *cursor = start;
        TAKE(cursor, "SERVER_ERROR out of memory storing object\r\n");
        tally->refusals += cursor->match == MATCH_SAME;
    }
}

static void take_http(struct cursor *cursor, const struct step *step, struct tally *tally) {
    static const char length_name[] = "\r\nContent-Length: ";
    TAKE(cursor, "HTTP/1.1 200 ");
    if (cursor->match != MATCH_SAME)
        return;
    const char *blank = memmem(cursor->at, (size_t)(cursor->end - cursor->at), "\r\n\r\n", 4);
    if (!blank) {
        cursor->match = MATCH_INCOMPLETE;
        return;
    }
    const char *length =
        memmem(cursor->at, (size_t)(blank - cursor->at), length_name, sizeof length_name - 1);
    cursor->at = length ? length : blank;
    TAKE(cursor, length_name);
    take_number_line(cursor, step->amount);
    cursor->at = blank + 4;
    take_value(cursor, step);
    tally->hits += cursor->match == MATCH_SAME;
}

static void take_meta_value(struct cursor *cursor, const struct step *step, struct tally *tally) {
    char line[32];
    char *end = DATA_PUT(data_put_number(DATA_PUT(line, "VA "), step->amount), " f0\r\n");
    take(cursor, line, (size_t)(end - line));
    take_value(cursor, step);
    TAKE(cursor, "\r\n");
    tally->hits += cursor->match == MATCH_SAME;
}

/* The server chooses the CAS value, so any but 0 is right. */
static void take_cas(struct cursor *cursor) {
    uint64_t cas;
    if (cursor->match != MATCH_SAME)
        return;
    if ((size_t)(cursor->end - cursor->at) < sizeof cas) {
        cursor->match = MATCH_INCOMPLETE;
        return;
    }
    memcpy(&cas, cursor->at, sizeof cas);
    cursor->at += sizeof cas;
    if (!cas)
        cursor->match = MATCH_DIFFERENT;
}

static void take_header(struct cursor *cursor, const struct step *step, uint8_t opcode,
                        uint8_t extras_length, uint32_t value_length) {
    struct header header = {.magic = MAGIC_RESPONSE,
                            .opcode = opcode,
                            .extras_length = extras_length,
                            .body_length = htobe32(extras_length + value_length),
                            .opaque = htobe32(step->key_number)};
    take(cursor, (const char *)&header, offsetof(struct header, cas));
    take_cas(cursor);
}

static void take_binary_value(struct cursor *cursor, const struct step *step, struct tally *tally) {
    static const char flags[4] = {0};
    take_header(cursor, step, OPCODE_GET, sizeof flags, step->amount);
    take(cursor, flags, sizeof flags);
    take_value(cursor, step);
    tally->hits += cursor->match == MATCH_SAME;
}

static void take_step(struct cursor *cursor, struct step *step, struct tally *tally) {
    switch (step->reply) {
    case REPLY_ITEM:
        take_item(cursor, step, tally);
        break;
    case REPLY_END:
        TAKE(cursor, "END\r\n");
        break;
    case REPLY_STORED:
        take_stored(cursor, tally);
        break;
    case REPLY_DELETED:
        TAKE(cursor, "DELETED\r\n");
        break;
    case REPLY_COUNTER:
        take_number_line(cursor, step->amount);
        break;
    case REPLY_HTTP:
        take_http(cursor, step, tally);
        break;
    case REPLY_META_VALUE:
        take_meta_value(cursor, step, tally);
        break;
    case REPLY_META_STORED:
        TAKE(cursor, "HD\r\n");
        break;
    case REPLY_BINARY_VALUE:
        take_binary_value(cursor, step, tally);
        break;
    case REPLY_BINARY_STORED:
        take_header(cursor, step, OPCODE_SET, 0, 0);
        break;
    }
}

static _Noreturn void fail_on_reply(const char *expected, const char *key,
                                    const struct bytes *input) {
    char shown[200] = "";
    for (size_t i = 0; i < sizeof shown - 1 && input->start + i < input->end; i++) {
        char byte = input->data[input->start + i];
        shown[i] = isprint((unsigned char)byte) ? byte : '.';
    }
    tool_fail("wrong reply: expected %s%s%.*s, got \"%s\"", expected, *key ? " for " : "",
              DATA_KEY_SIZE, key, shown);
}

size_t replies_check(struct batch *batch, struct bytes *input, struct tally *tally) {
    static const char *const names[] = {
        [REPLY_ITEM] = "the value",
        [REPLY_END] = "END",
        [REPLY_STORED] = "STORED",
        [REPLY_DELETED] = "DELETED",
        [REPLY_COUNTER] = "the count",
        [REPLY_HTTP] = "status 200 and the value",
        [REPLY_META_VALUE] = "VA and the value",
        [REPLY_META_STORED] = "HD",
        [REPLY_BINARY_VALUE] = "a packet with the value",
        [REPLY_BINARY_STORED] = "a packet with status 0",
    };
    struct cursor cursor = {input->data + input->start, input->data + input->end, MATCH_SAME};
    size_t ended = 0;
    for (; batch->checked < batch->step_count; batch->checked++) {
        struct step *step = &batch->steps[batch->checked];
        take_step(&cursor, step, tally);
        if (cursor.match == MATCH_INCOMPLETE)
            return ended;
        if (cursor.match == MATCH_DIFFERENT)
            fail_on_reply(names[step->reply], step->key, input);
        input->start = (size_t)(cursor.at - input->data);
        ended += step->reply != REPLY_ITEM;
    }
    if (input->start < input->end)
        fail_on_reply("nothing more", "", input);
    return ended;
}
