/* The lines of Debian's /etc/memcached.conf: flags with shell quoting, and `logfile PATH`. */
#include <stdlib.h>

#include "config/encoding.h"
#include "config/reading.h"

static bool is_logfile(struct text line) {
    return option_names_equal(scan_until(&line, " \t"), "logfile");
}

bool memcached_conf_owns(struct text line) {
    return text_starts_with(line, text_of("-")) || is_logfile(line);
}

/* Debian's wrapper cuts a comment off before it looks at quotes. */
static struct text without_comment(struct text line) {
    for (size_t at = 1; at < line.length; at++)
        if (line.data[at] == '#' && line.data[at - 1] != '\\')
            return scan_trim(scan_first(line, at));
    return line;
}

/* Unquotes the first word of `rest` into `word`. Returns false if a quote is left open. */
static bool take_word(struct text *rest, char *word) {
    char quote = '\0';
    for (; rest->length > 0; *rest = scan_skip(*rest, 1)) {
        char next = rest->data[0];
        bool escapes = next == '\\' && rest->length > 1 &&
                       (!quote || scan_is_one_of(rest->data[1], quote == '"' ? "#\"\\$" : "#"));
        if (escapes) {
            *rest = scan_skip(*rest, 1);
            *word++ = rest->data[0];
        } else if (quote ? next == quote : scan_is_one_of(next, "\"'")) {
            quote = (char)(quote ? '\0' : next);
        } else if (!quote && scan_is_one_of(next, " \t")) {
            break;
        } else {
            *word++ = next;
        }
    }
    *word = '\0';
    *rest = scan_trim(*rest);
    return !quote;
}

static bool split(struct reading *reading, struct text line, struct string_list *words) {
    char *word = malloc(line.length + 1);
    bool valid = word || reading_out_of_memory(reading);
    while (word && valid && line.length > 0) {
        if (take_word(&line, word))
            valid = string_list_append(words, text_of(word)) || reading_out_of_memory(reading);
        else
            valid = reading_fail(reading, NULL, "the closing quote is missing");
    }
    free(word);
    return valid;
}

static bool read_words(struct reading *reading, struct text line, const struct string_list *words) {
    if (!is_logfile(line))
        return flags_read(reading, words->items, words->count);
    if (words->count != 2)
        return reading_fail(reading, NULL, "expected logfile PATH");
    return reading_assign(reading, option_find_flag(text_of("log_file")), text_of(words->items[1]));
}

bool memcached_conf_read(struct reading *reading, struct text line) {
    line = without_comment(line);
    if (scan_accept(&line, "-d") || scan_accept(&line, "-h"))
        return line.length == 0 ||
               config_notice(
                   reading->config, reading->error,
                   "%s:%u: a line that starts with -d or -h is skipped whole, as Debian does",
                   reading->config->file, reading->at.line);
    if (!encoding_is_utf8(line))
        return reading_fail(reading, NULL, NOT_UTF8);
    struct string_list words = {0};
    bool valid = split(reading, line, &words) && read_words(reading, line, &words);
    string_list_clear(&words);
    return valid;
}
