#include "catalog/notice.h"

#include "base/tags.h"
#include "config/scan.h"
#include "config/template.h"

static const char hex_digits[] = "0123456789abcdef";
static const char *const kind_names[] = {
    [NOTICE_KEY] = "key", [NOTICE_PREFIX] = "prefix", [NOTICE_TAG] = "tag", [NOTICE_GAP] = "gap"};

char *notice_put_id(char *out, uint64_t id) {
    for (int shift = 4 * (NOTICE_ID_DIGITS - 1); shift >= 0; shift -= 4)
        *out++ = hex_digits[(id >> shift) & 15];
    return out;
}

bool notice_read_id(struct text text, uint64_t *id) {
    *id = 0;
    for (size_t i = 0; i < text.length; i++) {
        const char *digit = strchr(hex_digits, text.data[i]);
        if (!digit || !*digit)
            return false;
        *id = *id << 4 | (uint64_t)(digit - hex_digits);
    }
    return text.length == NOTICE_ID_DIGITS;
}

uint64_t notice_read_writer(struct text opaque) {
    uint64_t writer = 0;
    bool named = scan_accept(&opaque, NOTICE_WRITER_MARK) && notice_read_id(opaque, &writer);
    return named ? writer : 0;
}

char *notice_put(char *out, const struct notice *notice) {
    bool all = notice->kind == NOTICE_PREFIX && !notice->text.length;
    out = stpcpy(out, all ? "all" : kind_names[notice->kind]);
    if (notice->kind == NOTICE_TAG) {
        out = notice_put_id(stpcpy(out, " "), notice->tag);
    } else if (notice->text.length) {
        INVARIANT(notice->text.length <= KEY_MAX);
        out = stpcpy(out, " ");
        out += strlen(text_percent_encode(out, notice->text));
    }
    if (notice->writer)
        out = notice_put_id(stpcpy(out, " by="), notice->writer);
    for (size_t i = 0; i < notice->path_length; i++)
        out = notice_put_id(stpcpy(out, i ? "," : " via="), notice->path[i]);
    return out;
}

/* Takes the kind's name off the front of the line, and its argument if there is one. An argument
 * is percent-encoded, so only the fields behind it hold a "=". */
static struct text take_argument(struct text *line, struct text *name) {
    *name = text_next_word(line);
    struct text rest = *line;
    struct text argument = text_next_word(&rest);
    if (memchr(argument.data, '=', argument.length))
        return text_of("");
    *line = rest;
    return argument;
}

static bool read_kind(struct notice *notice, struct text name, bool has_argument) {
    *notice = (struct notice){.kind = NOTICE_PREFIX, .text = text_of("")};
    if (text_is(name, "all"))
        return !has_argument;
    for (size_t i = 0; i < COUNT_OF(kind_names); i++) {
        if (text_is(name, kind_names[i])) {
            notice->kind = (enum notice_kind)i;
            return has_argument || notice->kind == NOTICE_GAP;
        }
    }
    return false;
}

static bool read_path(struct notice *notice, struct text list) {
    do {
        if (notice->path_length == NOTICE_PATH_MAX || list.length < NOTICE_ID_DIGITS ||
            !notice_read_id(scan_first(list, NOTICE_ID_DIGITS),
                            &notice->path[notice->path_length++]))
            return false;
        list = scan_skip(list, NOTICE_ID_DIGITS);
    } while (scan_accept(&list, ","));
    return !list.length;
}

/* A field that is not known here is passed over, so that a later version can add some. */
static bool read_field(struct notice *notice, struct text field) {
    if (scan_accept(&field, "by="))
        return notice_read_id(field, &notice->writer);
    if (scan_accept(&field, "via="))
        return read_path(notice, field);
    return memchr(field.data, '=', field.length) != NULL;
}

bool notice_read(struct notice *notice, struct text line, char bytes[KEY_MAX]) {
    struct text name;
    struct text argument = take_argument(&line, &name);
    if (!read_kind(notice, name, argument.length > 0))
        return false;
    for (struct text field; (field = text_next_word(&line)).length;)
        if (!read_field(notice, field))
            return false;
    if (notice->kind == NOTICE_TAG)
        return notice_read_id(argument, &notice->tag);
    notice->text.data = bytes;
    while (argument.length && notice->text.length < KEY_MAX)
        bytes[notice->text.length++] = template_take_decoded(&argument);
    return !argument.length;
}

bool notice_line_concerns(struct text line, struct text encoded_prefix) {
    struct text name;
    struct text argument = take_argument(&line, &name);
    if (text_is(name, "tag") || text_starts_with(argument, encoded_prefix))
        return true;
    return !text_is(name, "key") && text_starts_with(encoded_prefix, argument);
}

bool notice_read_payload(struct notice *notice, struct text payload) {
    const char *space = memchr(payload.data, ' ', payload.length);
    struct text name = scan_first(payload, space ? (size_t)(space - payload.data) : payload.length);
    if (!read_kind(notice, name, space != NULL) || notice->kind == NOTICE_GAP)
        return false;
    if (!space)
        return true;
    struct text argument = scan_skip(payload, name.length + 1);
    if (notice->kind == NOTICE_TAG) {
        notice->tag = tag_hash(argument);
        return tag_is_valid(argument);
    }
    notice->text = argument;
    return argument.length > 0 && argument.length <= KEY_MAX && text_is_word(argument);
}
