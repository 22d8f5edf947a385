/* Replies to meta commands, whose flags come back in the order in which they were asked for. */
#include "protocol/dialects.h"

enum { REPLY_LINE_MAX = 640 /* without tags */ };

static char *put_number(char *at, const char *label, uint64_t number) {
    return text_put_u64(text_put(at, text_of(label)), number);
}

static char *put_seconds_left(char *at, const char *label, int64_t deadline, int64_t now) {
    if (deadline == CLOCK_NEVER)
        return text_put(text_put(at, text_of(label)), text_of("-1"));
    return put_number(at, label, (uint64_t)max_i64(deadline - now + 999, 0) / 1000);
}

static uint64_t seconds_idle(const struct result *result) {
    return (uint64_t)max_i64(result->now - result->accessed, 0) / 1000;
}

static char *put_key(char *at, const struct request *request) {
    return request->options & WITH_BASE64 ? text_put_base64(at, request->key)
                                          : text_put(at, request->key);
}

/* The flags that describe an entry, and that this command answers with this status. */
static const char *entry_flags(const struct request *request, enum status status) {
    if (request->operation == OP_STORE)
        return "cs";
    if (status != STATUS_OK || request->operation == OP_DELETE)
        return "";
    return request->operation == OP_GET ? "cfhlst" : "ct";
}

static char *put_entry_flag(char *at, char letter, const struct result *result, int64_t deadline) {
    switch (letter) {
    case 'c':
        return put_number(at, " c", result->cas);
    case 'f':
        return put_number(at, " f", result->flags);
    case 'h':
        return put_number(at, " h", result->fetched);
    case 'l':
        return put_number(at, " l", seconds_idle(result));
    case 's':
        return put_number(at, " s", result->value.length);
    default:
        return put_seconds_left(at, " t", deadline, result->now);
    }
}

static char *put_flags(char *at, const struct request *request, const struct result *result) {
    const char *answered = entry_flags(request, result->status);
    int64_t deadline = result->old_deadline;
    struct text words = request->words;
    for (struct text word; (word = text_next_word(&words)).length;) {
        char letter = word.data[0];
        if (letter == 'T' || (letter == 'N' && result->created)) {
            deadline = result->deadline;
        } else if (letter == 'O') {
            at = text_put(text_put(at, text_of(" ")), word);
        } else if (letter == 'k') {
            at = put_key(text_put(at, text_of(" k")), request);
            if (request->options & WITH_BASE64)
                at = text_put(at, text_of(" b"));
        } else if (strchr(answered, letter)) {
            at = put_entry_flag(at, letter, result, deadline);
        }
    }
    if (request->operation != OP_GET || result->status != STATUS_OK)
        return at;
    if (result->leased)
        at = text_put(at, text_of(" Z"));
    if (result->stale)
        at = text_put(at, text_of(" X"));
    return result->won ? text_put(at, text_of(" W")) : at;
}

static char *put_inspection(char *at, const struct request *request, const struct result *result) {
    if (result->status != STATUS_OK)
        return text_put(at, text_of("EN"));
    at = put_key(text_put(at, text_of("ME ")), request);
    at = put_seconds_left(at, " exp=", result->deadline, result->now);
    at = put_number(put_number(at, " la=", seconds_idle(result)), " cas=", result->cas);
    at = text_put(at, text_of(result->fetched ? " fetch=yes" : " fetch=no"));
    return put_number(at, " cls=1 size=", result->size);
}

static const char *status_code(const struct request *request, enum status status) {
    if (status == STATUS_NOT_FOUND)
        return request->operation == OP_GET ? "EN" : "NF";
    if (status == STATUS_OK)
        return "HD";
    return status == STATUS_EXISTS ? "EX" : "NS";
}

static bool sends_value(const struct request *request, const struct result *result) {
    if (result->status != STATUS_OK || !(request->options & WITH_VALUE))
        return false;
    bool client_has_it = request->options & WITH_COMPARE && request->compare_cas == result->cas;
    return request->operation == OP_ARITHMETIC || (request->operation == OP_GET && !client_has_it);
}

__attribute__((noinline)) static void write_tags(struct output *output, struct text tags) {
    char flag[TAGS_HASHES_SIZE(TAGS_MAX)];
    output_write(output, (struct text){flag, (size_t)(tags_put_hashes(flag, tags) - flag)});
}

static void reply_for_key(struct output *output, const struct request *request,
                          const struct result *result, struct text tags) {
    char digits[TEXT_U64_MAX];
    struct text value = result->value;
    if (request->operation == OP_ARITHMETIC)
        value = (struct text){digits, (size_t)(text_put_u64(digits, result->number) - digits)};
    bool with_value = sends_value(request, result);
    char line[REPLY_LINE_MAX];
    char *at = line;
    if (request->operation == OP_INSPECT) {
        at = put_inspection(at, request, result);
    } else {
        at = with_value ? put_number(at, "VA ", value.length)
                        : text_put(at, text_of(status_code(request, result->status)));
        at = put_flags(at, request, result);
    }
    if (UNLIKELY(tags.length)) {
        output_write(output, (struct text){line, (size_t)(at - line)});
        write_tags(output, tags);
        at = line;
    }
    output_write(output, (struct text){line, (size_t)(text_put(at, text_of("\r\n")) - line)});
    if (!with_value)
        return;
    output_value(output, value, request->operation == OP_GET ? result->blob : NULL);
    output_line(output, "");
}

void meta_reply(struct output *output, const struct request *request, const struct result *result,
                struct text tags) {
    const char *error = request->operation == OP_INVALID ? request->words.data
                                                         : text_error_line(request, result->status);
    enum status unsaid = request->operation == OP_GET ? STATUS_NOT_FOUND : STATUS_OK;
    if (error)
        output_line(output, error);
    else if (request->operation == OP_NOOP)
        output_line(output, "MN");
    else if (!(request->options & WITH_QUIET) || result->status != unsaid ||
             request->operation == OP_INSPECT)
        reply_for_key(output, request, result, tags);
}
