/* The configuration file: [sections] and `name = value` lines.
 *
 * It is parsed here, not by inih, because where a comment starts depends on the setting: "#" is an
 * operator in SQL and ";" a separator in headers. inih's usual builds also cut lines at 200 bytes
 * and section names at 50, take an indented line for a continuation, and report no empty section.
 */
#include <stdio.h>
#include <stdlib.h>

#include "config/encoding.h"
#include "config/reading.h"

#define COMMENT_MARKS ";#"

enum { EXPANDED_MAX = 1 << 20 };

struct file {
    struct reading *reading;
    bool in_section;
    enum option_scope scope;
};

static bool is_comment_or_empty(struct text text) {
    text = scan_trim(text);
    return text.length == 0 || scan_is_one_of(text.data[0], COMMENT_MARKS);
}

/* ---- Where a value ends ---- */

enum mark { MARK_TEXT, MARK_COMMENT, MARK_AMBIGUOUS };

static enum mark judge_in_sql(char mark, struct text after) {
    static const char *const verbs[] = {"select", "insert", "update", "delete",
                                        "merge",  "call",   "notify", "commit"};
    if (mark == '#')
        return scan_accept(&after, ">") || scan_accept(&after, "-") ? MARK_TEXT : MARK_AMBIGUOUS;
    after = scan_trim(after);
    struct text word = scan_word(&after, false, "");
    for (size_t i = 0; i < COUNT_OF(verbs); i++)
        if (option_names_equal(word, verbs[i]))
            return MARK_AMBIGUOUS;
    return MARK_COMMENT;
}

/* Judges a ";" or "#" in a header by the text after it. "#1" and "; q=0.9" could be a comment or
 * part of the value, so they are ambiguous. */
static enum mark judge_in_header(struct text after) {
    if (after.length > 0 && !scan_is_one_of(after.data[0], " \t"))
        return MARK_AMBIGUOUS;
    after = scan_trim(after);
    scan_word(&after, true, "_-");
    return scan_accept(&after, "=") ? MARK_AMBIGUOUS : MARK_COMMENT;
}

/* Judges the ";" or "#" at `at`, which is outside quotes. */
static enum mark judge_mark(const struct option_spec *option, struct text value, size_t at) {
    struct text after = scan_skip(value, at + 1);
    if (!option_is_numeric(option) && !scan_ends_in_blank(scan_first(value, at)))
        return MARK_TEXT;
    if (option->type == TYPE_SQL)
        return judge_in_sql(value.data[at], after);
    return option->type == TYPE_HEADERS ? judge_in_header(after) : MARK_COMMENT;
}

static bool cut_comment(struct reading *reading, const struct option_spec *option,
                        struct text *value) {
    const char *quotes = option->type == TYPE_SQL ? "\"'" : "\"";
    for (size_t at = 0; at < value->length; at++) {
        char next = value->data[at];
        if (scan_is_one_of(next, quotes)) {
            const char *close = memchr(value->data + at + 1, next, value->length - at - 1);
            at = close ? (size_t)(close - value->data) : at;
        }
        enum mark mark =
            scan_is_one_of(next, COMMENT_MARKS) ? judge_mark(option, *value, at) : MARK_TEXT;
        if (mark == MARK_AMBIGUOUS)
            return reading_fail(reading, option,
                                "\"%c\" may start a comment or belong to the value; put the value "
                                "in quotes",
                                next);
        if (mark == MARK_COMMENT)
            value->length = at;
    }
    *value = scan_trim(*value);
    return true;
}

/* Removes an opening quote, and returns the one that closes it, or NULL. */
static const char *open_quote(struct text *value) {
    static const char *const pairs[][2] = {
        {"\"", "\""}, {"'", "'"}, {"\u201c", "\u201d"}, {"\u2018", "\u2019"}, {"\u201e", "\u201c"}};
    for (size_t i = 0; i < COUNT_OF(pairs); i++)
        if (scan_accept(value, pairs[i][0]))
            return pairs[i][1];
    return NULL;
}

/* ---- What a value says ---- */

/* `rest` starts after "${". */
static bool expand(struct reading *reading, const struct option_spec *option, struct text *rest,
                   FILE *out) {
    struct text name = scan_word(rest, true, "_");
    if (name.length == 0 || !scan_accept(rest, "}"))
        return reading_fail(reading, option, "expected ${NAME}; write $${ for a literal ${");
    const char *value = reading_variable(reading, name);
    if (!value)
        return reading_fail(reading, option, "the environment variable %.*s is not set",
                            TEXT_FORMAT(name));
    reading->expanded = true;
    fputs(value, out);
    return ftell(out) <= EXPANDED_MAX || reading_fail(reading, option, "is longer than 1m");
}

/* Copies the value, which ends at its closing quote if it is quoted. A doubled quote stands for
 * one. */
static bool copy_value(struct reading *reading, const struct option_spec *option, struct text rest,
                       const char *quote, FILE *out) {
    while (rest.length > 0) {
        if (quote && scan_accept(&rest, quote)) {
            if (!scan_accept(&rest, quote))
                return is_comment_or_empty(rest) ||
                       reading_fail(reading, option,
                                    "text follows the closing quote; double a quote to keep it");
            fputs(quote, out);
        } else if (scan_accept(&rest, "$${")) {
            fputs("${", out);
        } else if (scan_accept(&rest, "${")) {
            if (!expand(reading, option, &rest, out))
                return false;
        } else {
            fputc(rest.data[0], out);
            rest = scan_skip(rest, 1);
        }
    }
    return !quote || reading_fail(reading, option, "the closing quote is missing");
}

static bool read_value(struct reading *reading, const struct option_spec *option, struct text raw) {
    struct text quoted = scan_trim(raw);
    const char *quote = open_quote(&quoted);
    if (!quote && !cut_comment(reading, option, &raw))
        return false;
    char *data = NULL;
    size_t length = 0;
    FILE *out = open_memstream(&data, &length);
    if (!out)
        return reading_out_of_memory(reading);
    bool valid = copy_value(reading, option, quote ? quoted : raw, quote, out);
    bool complete = !ferror(out);
    if (fclose(out) != 0 || !complete || !data)
        valid = reading_out_of_memory(reading);
    struct text value = {data, length};
    if (valid && !encoding_is_utf8(value))
        valid = reading_fail(reading, option, NOT_UTF8);
    valid = valid && reading_assign(reading, option, value);
    reading->expanded = false;
    free(data);
    return valid;
}

/* ---- Lines ---- */

static bool fail_unknown_setting(const struct file *file, struct text name) {
    bool in_server = file->scope == SCOPE_SERVER;
    const struct option_spec *other = option_find(in_server ? SCOPE_CACHE : SCOPE_SERVER, name);
    if (other)
        return reading_fail(file->reading, other, "belongs in %s",
                            in_server ? "a [cache NAME] section" : "the [server] section");
    struct suggestion suggestion = {.wrong = name};
    OPTION_EACH(option) {
        if (option->scope != file->scope)
            continue;
        suggestion_consider(&suggestion, option->name);
        if ((option->long_flag && option_names_equal(name, option->long_flag)) ||
            (option->stat && option_names_equal(name, option->stat)))
            suggestion = (struct suggestion){name, option->name, 0};
    }
    return reading_fail_unknown(file->reading, "setting", &suggestion, SPELLING_FILE);
}

static bool read_setting(const struct file *file, struct text line) {
    struct text name = scan_trim(scan_until(&line, "=:"));
    if (line.length == 0 || text_starts_with(line, text_of("://")) ||
        !scan_is_word(name, true, "_-. "))
        return reading_fail(file->reading, NULL, "expected name = value, a [section] or a comment");
    if (!file->in_section)
        return reading_fail(file->reading, NULL,
                            "a setting comes before the first [server] or [cache NAME] line");
    const struct option_spec *option = option_find(file->scope, name);
    if (!option)
        return fail_unknown_setting(file, name);
    return read_value(file->reading, option, scan_skip(line, 1));
}

/* `line` starts after "[". */
static bool read_section(struct file *file, struct text line) {
    struct reading *reading = file->reading;
    struct text name = scan_trim(scan_until(&line, "]"));
    if (!scan_accept(&line, "]") || !is_comment_or_empty(line))
        return reading_fail(reading, NULL, "expected [server] or [cache NAME], alone on its line");
    struct suggestion kind = {.wrong = scan_word(&name, true, "_-.")};
    name = scan_trim(name);
    file->in_section = true;
    file->scope = option_names_equal(kind.wrong, "server") ? SCOPE_SERVER : SCOPE_CACHE;
    if (file->scope == SCOPE_SERVER)
        return name.length == 0 || reading_fail(reading, NULL, "[server] takes no name");
    if (!option_names_equal(kind.wrong, "cache")) {
        suggestion_consider(&kind, "server");
        suggestion_consider(&kind, "cache");
        return kind.best ? reading_fail_unknown(reading, "section", &kind, SPELLING_FILE)
                         : reading_fail(reading, NULL,
                                        "unknown section; expected [server] or [cache NAME]");
    }
    if (name.length >= 2 && scan_is_one_of(name.data[0], "\"'") &&
        name.data[name.length - 1] == name.data[0])
        name = (struct text){name.data + 1, name.length - 2};
    return reading_open_cache(reading, name);
}

static bool read_line(struct file *file, struct text line) {
    if (is_comment_or_empty(line))
        return true;
    if (scan_accept(&line, "["))
        return read_section(file, line);
    if (!file->in_section && memcached_conf_owns(line))
        return memcached_conf_read(file->reading, line);
    return read_setting(file, line);
}

bool file_read(struct reading *reading, struct text contents) {
    struct file file = {.reading = reading};
    for (reading->at.line = 1; contents.length > 0; reading->at.line++)
        if (!read_line(&file, scan_trim(encoding_next_line(&contents))))
            return false;
    return true;
}
