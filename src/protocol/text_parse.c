/* Lines of the text protocol. Meta commands share its framing, and meta_parse.c reads their words.
 * Errors are worded as memcached 1.6.45 words them, since clients match on the text. */
#include <inttypes.h>
#include <stdio.h>

#include "protocol/dialects.h"
#include "protocol/numbers.h"

#define BAD_EXPTIME "CLIENT_ERROR invalid exptime argument"
#define BODY_MAX (INT32_MAX - 2)

struct command {
    struct text name;
    bool (*parse)(struct line *line);
    uint8_t operation, mode;
    uint16_t options;
    const char *arguments, *summary; /* for help */
};

static struct text trim_end(struct text text) {
    while (text.length && text.data[text.length - 1] == ' ')
        text.length--;
    return text;
}

static struct text last_word(struct text text) {
    const char *space = memrchr(text.data, ' ', text.length);
    return space ? (struct text){space + 1, (size_t)(text.data + text.length - space - 1)} : text;
}

/* `rest` is empty or starts with a space, and does not end with one. */
static void take_noreply(struct line *line) {
    struct text mark = text_of(" noreply");
    if (line->rest.length < mark.length ||
        memcmp(line->rest.data + line->rest.length - mark.length, mark.data, mark.length) != 0)
        return;
    line->request->options |= WITH_QUIET;
    line->rest.length -= mark.length;
}

/* Takes the key and the words that must follow it. noreply counts only after those. */
static bool take_words(struct line *line, struct text *words, size_t count) {
    struct text last = text_next_word(&line->rest);
    line->request->key = last;
    for (size_t i = 0; i < count; i++) {
        last = text_next_word(&line->rest);
        words[i] = last;
    }
    if (!last.length)
        return line_refuse(line, BAD_FORMAT);
    take_noreply(line);
    return true;
}

static bool check_key(struct line *line) {
    return line->request->key.length <= KEY_MAX || line_refuse(line, BAD_FORMAT);
}

bool line_take_body_length(struct line *line, struct text word) {
    uint32_t length = 0;
    line->has_body = text_to_u32(word, &length) && length <= BODY_MAX;
    line->request->value.length = length;
    return line->has_body || line_refuse(line, BAD_FORMAT);
}

static bool parse_store(struct line *line) {
    struct request *request = line->request;
    struct text words[3];
    if (!take_words(line, words, COUNT_OF(words)))
        return false;
    if (!line_take_body_length(line, words[2])) {
        request->options &= ~(uint32_t)WITH_QUIET;
        return false;
    }
    bool valid = number_as_storage_flags(words[0], &request->flags) &&
                 number_as_storage_lifetime(words[1], &request->exptime) &&
                 (request->mode != MODE_CAS ||
                  text_to_u64(text_next_word(&line->rest), &request->compare_cas));
    return valid ? check_key(line) : line_refuse(line, BAD_FORMAT);
}

static bool parse_delete(struct line *line) {
    if (!take_words(line, NULL, 0) || !check_key(line))
        return false;
    struct text delay = text_next_word(&line->rest);
    bool plain = !delay.length || (text_is(delay, "0") && !text_next_word(&line->rest).length);
    return plain || line_refuse(line, BAD_FORMAT ".  Usage: delete <key> [noreply]");
}

static bool parse_arithmetic(struct line *line) {
    struct text delta;
    return take_words(line, &delta, 1) && check_key(line) &&
           (text_to_u64(delta, &line->request->delta) ||
            line_refuse(line, "CLIENT_ERROR invalid numeric delta argument"));
}

static bool parse_touch(struct line *line) {
    struct text exptime;
    return take_words(line, &exptime, 1) && check_key(line) &&
           (number_as_lifetime(exptime, &line->request->exptime) || line_refuse(line, BAD_EXPTIME));
}

/* Whether no key is longer than KEY_MAX. It jumps to the last space in each KEY_MAX + 1 bytes, so
 * it does not have to visit every key. */
static bool keys_fit(struct text keys) {
    while (keys.length > KEY_MAX) {
        const char *space = memrchr(keys.data, ' ', KEY_MAX + 1);
        if (!space)
            return false;
        keys = (struct text){space + 1, keys.length - (size_t)(space + 1 - keys.data)};
    }
    return true;
}

/* Leaves the keys in `rest`. */
static bool parse_get(struct line *line) {
    struct text exptime =
        line->request->options & WITH_TOUCH ? text_next_word(&line->rest) : text_of("0");
    if (!line->rest.length)
        return line_refuse(line, BAD_FORMAT);
    if (!number_as_lifetime(exptime, &line->request->exptime))
        return line_refuse(line, BAD_EXPTIME);
    return keys_fit(line->rest) || line_refuse(line, BAD_FORMAT);
}

static bool parse_flush(struct line *line) {
    take_noreply(line);
    struct text delay = text_next_word(&line->rest);
    return !delay.length || number_as_lifetime(delay, &line->request->exptime) ||
           line_refuse(line, BAD_EXPTIME);
}

static bool parse_words(struct line *line) {
    line->request->words = line->rest;
    return true;
}

#define NAME(string)                                                                               \
    { string, sizeof(string) - 1 }
/* The most frequent come first. */
static const struct command commands[] = {
    {NAME("get"), parse_get, OP_GET, 0, 0, "<key>...", "Read values"},
    {NAME("set"), parse_store, OP_STORE, MODE_SET, 0, "<key> <flags> <ttl> <bytes>",
     "Store the data on the next line"},
    {NAME("mg"), meta_parse, OP_GET, 0, 0, "<key> <flag>...", "Meta get; try the flags v and t"},
    {NAME("ms"), meta_parse, OP_STORE, MODE_SET, 0, "<key> <bytes> <flag>...", "Meta set"},
    {NAME("gets"), parse_get, OP_GET, 0, WITH_CAS, "<key>...", "Read values with their CAS values"},
    {NAME("delete"), parse_delete, OP_DELETE, 0, 0, "<key>", "Remove an entry"},
    {NAME("incr"), parse_arithmetic, OP_ARITHMETIC, 0, 0, "<key> <delta>", "Add to a number"},
    {NAME("add"), parse_store, OP_STORE, MODE_ADD, 0, "<key> <flags> <ttl> <bytes>",
     "Set, only if the key is absent"},
    {NAME("mn"), meta_parse, OP_NOOP, 0, 0, "", "Meta no-op; answers MN"},
    {NAME("md"), meta_parse, OP_DELETE, 0, 0, "<key> <flag>...", "Meta delete"},
    {NAME("ma"), meta_parse, OP_ARITHMETIC, 0, 0, "<key> <flag>...", "Meta arithmetic"},
    {NAME("cas"), parse_store, OP_STORE, MODE_CAS, WITH_COMPARE,
     "<key> <flags> <ttl> <bytes> <cas>", "Set, only if the CAS value matches"},
    {NAME("touch"), parse_touch, OP_TOUCH, 0, WITH_TOUCH, "<key> <ttl>", "Set a lifetime"},
    {NAME("gat"), parse_get, OP_GET, 0, WITH_TOUCH, "<ttl> <key>...", "Get, and set the lifetimes"},
    {NAME("gats"), parse_get, OP_GET, 0, WITH_TOUCH | WITH_CAS, "<ttl> <key>...",
     "Gets, and set the lifetimes"},
    {NAME("decr"), parse_arithmetic, OP_ARITHMETIC, 0, WITH_DECREMENT, "<key> <delta>",
     "Subtract from a number"},
    {NAME("append"), parse_store, OP_STORE, MODE_APPEND, 0, "<key> <flags> <ttl> <bytes>",
     "Add data to the end of a value"},
    {NAME("prepend"), parse_store, OP_STORE, MODE_PREPEND, 0, "<key> <flags> <ttl> <bytes>",
     "Add data to the start of a value"},
    {NAME("replace"), parse_store, OP_STORE, MODE_REPLACE, 0, "<key> <flags> <ttl> <bytes>",
     "Set, only if the key is present"},
    {NAME("me"), meta_parse, OP_INSPECT, 0, 0, "<key>", "Describe an entry"},
    {NAME("version"), parse_words, OP_VERSION, 0, 0, "", "Show the protocol's version"},
    {NAME("stats"), parse_words, OP_STATS, 0, 0, "[group]",
     "Show counters; try caches or settings"},
    {NAME("flush_all"), parse_flush, OP_FLUSH, 0, 0, "[delay]", "Remove every entry"},
    {NAME("quit"), parse_words, OP_QUIT, 0, WITH_QUIET, "", "Close the connection"},
};

struct command_help protocol_command_help(size_t index) {
    if (index >= COUNT_OF(commands))
        return (struct command_help){0};
    const struct command *command = &commands[index];
    return (struct command_help){command->name.data, command->arguments, command->summary};
}

/* Takes the name, which must start the line, off its front. */
static const struct command *take_command(struct text *line) {
    for (const struct command *command = commands; command < commands + COUNT_OF(commands);
         command++) {
        size_t length = command->name.length;
        if (line->length < length || (line->length > length && line->data[length] != ' '))
            continue;
        size_t same = 0;
        while (same < length && line->data[same] == command->name.data[same])
            same++;
        if (same < length)
            continue;
        *line = (struct text){line->data + length, line->length - length};
        return command;
    }
    return NULL;
}

static void hang_up(struct line *line, const char *message) {
    line_refuse(line, message);
    line->request->options = WITH_CLOSE | (*message ? 0 : WITH_QUIET);
}

static void parse_other(struct line *line, size_t line_size) {
    struct request *request = line->request;
    request->operation = OP_CONTROL;
    request->key = text_next_word(&line->rest);
    take_noreply(line);
    request->words = line->rest;
    /* A web page can make a browser send an HTTP request to this port. The connection is closed, so
     * that the request's later lines are not run as commands. */
    if (text_starts_with(last_word(line->rest), text_of("HTTP/1.")) ||
        text_is(last_word(line->rest), "HTTP/2.0"))
        hang_up(line, "");
    else if (line_size < 4)
        line_refuse(line, BAD_FORMAT);
}

/* Before login, a set carries "user password" and all else is refused. */
static void restrict_to_login(struct line *line) {
    struct request *request = line->request;
    bool is_set = request->operation == OP_STORE && request->mode == MODE_SET &&
                  request->dialect == DIALECT_TEXT;
    if (request->options & WITH_CLOSE)
        return;
    request->options = 0;
    if (is_set && request->value.length <= PROTOCOL_BODY_BUFFERED) {
        request->operation = OP_LOGIN;
        return;
    }
    line_refuse(line, is_set ? "CLIENT_ERROR auth token too long" : "CLIENT_ERROR unauthenticated");
    if (request->value.length > PROTOCOL_BODY_BUFFERED)
        line->has_body = false;
}

static void split_login(struct line *line) {
    struct request *request = line->request;
    const char *space = memchr(request->value.data, ' ', request->value.length);
    if (!space) {
        line_refuse(line, "CLIENT_ERROR bad authentication token format");
        return;
    }
    request->key = (struct text){request->value.data, (size_t)(space - request->value.data)};
    request->value = (struct text){space + 1, request->value.length - request->key.length - 1};
}

static size_t take_body(struct parser *parser, struct text input, size_t line_size,
                        struct line *line) {
    struct request *request = line->request;
    if (request->operation == OP_INVALID) {
        protocol_skip_body(parser, request);
        return line_size;
    }
    if (request->value.length > PROTOCOL_BODY_BUFFERED) {
        request->options |= WITH_BODY_TO_COME;
        return line_size;
    }
    size_t size = line_size + request->value.length + 2;
    if (input.length < size)
        return 0;
    request->value.data = input.data + line_size;
    protocol_check_trailer(request, input.data + size - 2);
    if (request->operation == OP_LOGIN)
        split_login(line);
    return size;
}

size_t text_parse_next_key(struct parser *parser, struct text input, struct request *request) {
    struct text keys = {input.data, parser->keys_left};
    request->key = text_next_word(&keys);
    request->exptime = parser->get_exptime;
    request->options = parser->get_options;
    size_t taken = parser->keys_left - keys.length;
    parser->keys_left = (uint32_t)keys.length;
    if (keys.length)
        return taken;
    request->options |= WITH_END;
    taken += parser->line_rest;
    parser->line_rest = 0;
    return taken;
}

static size_t begin_keys(struct parser *parser, struct text input, size_t line_size,
                         const struct line *line) {
    size_t before = (size_t)(line->rest.data - input.data);
    parser->get_options = (uint16_t)line->request->options;
    parser->get_exptime = line->request->exptime;
    parser->keys_left = (uint32_t)line->rest.length;
    parser->line_rest = (uint32_t)(line_size - before - line->rest.length);
    return before + text_parse_next_key(parser, line->rest, line->request);
}

static void refuse_long_get(struct line *line, uint64_t limit) {
    bool whole_mib = limit % MIB == 0;
    snprintf(line->key_buffer, KEY_MAX, "CLIENT_ERROR line is longer than %" PRIu64 " %s",
             whole_mib ? limit / MIB : limit, whole_mib ? "MiB" : "bytes");
    hang_up(line, line->key_buffer);
}

/* Whether a line over PROTOCOL_LINE_MAX is an ms whose list of tags begins within that limit. */
static bool is_tagged_store(struct text input) {
    struct text flag = text_of(" " REQUEST_TAGS_FLAG);
    return text_starts_with(input, text_of("ms ")) &&
           memmem(input.data, PROTOCOL_LINE_MAX, flag.data, flag.length);
}

/* Returns whether a line of this size is too long, in which case the request says so. */
static bool refuses_length(const struct parser *parser, struct text input, size_t size,
                           struct line *line) {
    if (LIKELY(size <= PROTOCOL_LINE_MAX))
        return false;
    if (size <= PROTOCOL_TAGGED_LINE_MAX && !parser->locked && is_tagged_store(input))
        return false;
    const struct command *command = take_command(&input);
    bool is_get = command && command->parse == parse_get && !parser->locked;
    if (!is_get) {
        hang_up(line, "");
        return true;
    }
    uint64_t limit = parser->get_line_max ? parser->get_line_max : PROTOCOL_GET_LINE_DEFAULT;
    if (size <= limit)
        return false;
    refuse_long_get(line, limit);
    return true;
}

size_t text_parse(struct parser *parser, struct text input, struct request *request,
                  char key_buffer[KEY_MAX]) {
    struct line line = {.request = request};
    line.key_buffer = key_buffer;
    const char *newline =
        memchr(input.data + parser->line_rest, '\n', input.length - parser->line_rest);
    size_t line_size = newline ? (size_t)(newline + 1 - input.data) : input.length;
    if (refuses_length(parser, input, line_size, &line))
        return input.length;
    parser->line_rest = newline ? 0 : (uint32_t)input.length;
    if (!newline)
        return 0;

    line.rest =
        trim_end((struct text){input.data, line_size - 1 - (line_size > 1 && newline[-1] == '\r')});
    const struct command *command = take_command(&line.rest);
    if (command) {
        request->operation = command->operation;
        request->mode = command->mode;
        request->options = command->options;
        command->parse(&line);
    } else {
        parse_other(&line, line_size);
    }
    if (UNLIKELY(parser->locked))
        restrict_to_login(&line);
    if (request->operation == OP_GET && request->dialect == DIALECT_TEXT)
        return begin_keys(parser, input, line_size, &line);
    return line.has_body ? take_body(parser, input, line_size, &line) : line_size;
}
