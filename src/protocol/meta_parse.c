/* The words of a meta command. As in memcached, every command accepts every flag, and ignores
 * those that mean nothing to it. */
#include "base/tags.h"
#include "protocol/dialects.h"
#include "protocol/numbers.h"

#define BAD_TOKEN "CLIENT_ERROR bad token in command line format"
enum { WORDS_MAX = 20, OPAQUE_MAX = 32 };

struct flags {
    struct request *request;
    bool seen[128];
    char mode;
    bool long_opaque;
};

static const uint16_t option_of[128] = {
    ['b'] = WITH_BASE64,  ['q'] = WITH_QUIET,   ['u'] = WITH_NO_USE,     ['v'] = WITH_VALUE,
    ['x'] = WITH_EMPTY,   ['C'] = WITH_COMPARE, ['I'] = WITH_INVALIDATE, ['N'] = WITH_VIVIFY,
    ['R'] = WITH_RECACHE, ['T'] = WITH_TOUCH,
};

/* Checks the L flag of a store, which holds tags, hashes of tags, or something to be ignored. */
static const char *read_tags(struct request *request, struct text word) {
    struct tag_set set;
    set.count = 0;
    if (tags_take_flag(&word, REQUEST_TAGS_FLAG)) {
        if (!tag_set_add_list(&set, word, ','))
            return set.count == TAGS_MAX ? "CLIENT_ERROR more than 256 tags"
                                         : "CLIENT_ERROR " TAG_RULE;
    } else if (tags_take_flag(&word, TAGS_HASHES_FLAG)) {
        if (text_equal(word, TAGS_UNKNOWN))
            return "SERVER_ERROR the value has too many tags to be written through";
        if (!tag_set_add_hashes(&set, word))
            return BAD_TOKEN;
    }
    if (set.count)
        request->options |= WITH_TAGS;
    return NULL;
}

/* Returns the error line, or NULL. */
static const char *read_flag(struct flags *flags, struct text word) {
    struct request *request = flags->request;
    char letter = word.data[0];
    struct text token = {word.data + 1, word.length - 1};
    switch (letter) {
    case 'N':
        return number_as_lifetime(token, &request->vivify_exptime) ? NULL : BAD_TOKEN;
    case 'T':
        if (!number_as_lifetime(token, &request->exptime))
            return BAD_TOKEN;
        /* Flags apply in order, so this overrides an N before it. */
        if (request->operation != OP_STORE)
            request->vivify_exptime = request->exptime;
        return NULL;
    case 'R':
        if (flags->seen['T'])
            request->options |= WITH_TOUCH_FIRST;
        return number_as_lifetime(token, &request->recache) ? NULL : BAD_TOKEN;
    case 'C':
        return text_to_u64(token, &request->compare_cas) ? NULL : BAD_TOKEN;
    case 'E':
        return text_to_u64(token, &request->new_cas) ? NULL : BAD_TOKEN;
    case 'F':
        return text_to_u32(token, &request->flags) ? NULL : BAD_FORMAT;
    case 'J':
        return text_to_u64(token, &request->initial) ? NULL
                                                     : "CLIENT_ERROR invalid numeric initial value";
    case 'D':
        return text_to_u64(token, &request->delta) ? NULL
                                                   : "CLIENT_ERROR invalid numeric delta value";
    case 'M':
        flags->mode = (char)(token.length ? token.data[0] : ' ');
        return NULL;
    case 'O':
        flags->long_opaque = token.length >= OPAQUE_MAX;
        if (request->operation == OP_GET && text_is(word, TAGS_WANTED_FLAG))
            request->options |= WITH_TAGS;
        return NULL;
    case 'L':
        if (text_is(token, "peek"))
            request->options |= WITH_PEEK;
        return request->operation == OP_STORE ? read_tags(request, word) : NULL;
    default:
        return letter && strchr("bcfhklqstuvxIP", letter) ? NULL : "CLIENT_ERROR invalid flag";
    }
}

static const char *read_flags(struct flags *flags, struct text words, size_t count) {
    for (struct text word; (word = text_next_word(&words)).length;) {
        unsigned char letter = (unsigned char)word.data[0];
        if (++count > WORDS_MAX)
            return "CLIENT_ERROR options flags are too long";
        if ((letter < 'A' || letter > 'z') && (letter < '0' || letter > '9'))
            return BAD_FORMAT;
        if (flags->seen[letter])
            return "CLIENT_ERROR duplicate flag";
        flags->seen[letter] = true;
        flags->request->options |= option_of[letter];
        const char *error = read_flag(flags, word);
        if (error)
            return error;
    }
    return NULL;
}

static bool choose_store_mode(struct line *line, char letter) {
    static const char letters[] = {[MODE_SET] = 'S',
                                   [MODE_ADD] = 'E',
                                   [MODE_REPLACE] = 'R',
                                   [MODE_APPEND] = 'A',
                                   [MODE_PREPEND] = 'P'};
    struct request *request = line->request;
    const char *found = memchr(letters, letter ? letter : 'S', sizeof letters);
    if (!found)
        return line_refuse(line, "CLIENT_ERROR invalid mode for ms M token");
    request->mode = (uint8_t)(found - letters);
    if (request->options & WITH_COMPARE &&
        (request->mode == MODE_SET || request->mode == MODE_REPLACE))
        request->mode = MODE_CAS;
    return true;
}

static bool choose_direction(struct line *line, char letter) {
    if (letter == 'D' || letter == '-')
        line->request->options |= WITH_DECREMENT;
    else if (letter && letter != 'I' && letter != '+')
        return line_refuse(line, "CLIENT_ERROR invalid mode for ma M token");
    return true;
}

static const char *decode_key(struct line *line) {
    struct request *request = line->request;
    if (!(request->options & WITH_BASE64))
        return NULL;
    request->key =
        (struct text){line->key_buffer, text_from_base64(line->key_buffer, request->key)};
    return request->key.length ? NULL : "CLIENT_ERROR error decoding key";
}

bool meta_parse(struct line *line) {
    struct request *request = line->request;
    request->dialect = DIALECT_META;
    if (request->operation == OP_NOOP)
        return true;
    request->key = text_next_word(&line->rest);
    if (!request->key.length)
        return line_refuse(line, BAD_FORMAT);
    if (request->operation == OP_STORE && !line_take_body_length(line, text_next_word(&line->rest)))
        return false;
    request->words = line->rest;
    request->delta = 1;

    struct flags flags = {.request = request};
    const char *error = request->key.length > KEY_MAX
                            ? BAD_FORMAT
                            : read_flags(&flags, line->rest, line->has_body ? 3 : 2);
    if (!error)
        error = decode_key(line);
    if (error)
        return line_refuse(line, request->operation == OP_ARITHMETIC
                                     ? "CLIENT_ERROR invalid or duplicate flag"
                                     : error);
    if (request->operation == OP_STORE && !choose_store_mode(line, flags.mode))
        return false;
    if (request->operation == OP_ARITHMETIC && !choose_direction(line, flags.mode))
        return false;
    return !flags.long_opaque || line_refuse(line, "CLIENT_ERROR opaque token too long");
}
