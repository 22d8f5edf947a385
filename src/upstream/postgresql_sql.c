/* Splits a query as PostgreSQL's manual describes under "Lexical Structure", just far enough to
 * tell words and semicolons from the insides of strings, quoted names and comments. */
#include "upstream/postgresql_sql.h"

#include <ctype.h>
#include <strings.h>

static bool is_letter(char c) {
    return isalpha((unsigned char)c) || c == '_' || (unsigned char)c >= 0x80;
}

static bool is_letter_or_digit(char c) {
    return is_letter(c) || isdigit((unsigned char)c);
}

/* These comments nest. */
static const char *skip_block_comment(const char *at) {
    size_t depth = 0;
    do {
        if (at[0] == '/' && at[1] == '*') {
            depth++;
            at += 2;
        } else if (at[0] == '*' && at[1] == '/') {
            depth--;
            at += 2;
        } else {
            at++;
        }
    } while (depth && *at);
    return at;
}

/* Skips whitespace, comments and semicolons. */
static const char *skip_filler(const char *at) {
    for (;;) {
        if (isspace((unsigned char)*at) || *at == ';')
            at++;
        else if (at[0] == '-' && at[1] == '-')
            at += strcspn(at, "\r\n");
        else if (at[0] == '/' && at[1] == '*')
            at = skip_block_comment(at);
        else
            return at;
    }
}

/* A doubled quote stands for itself. So does a quote after a backslash, in a string like E'...'. */
static const char *skip_quoted(const char *at, bool has_escapes) {
    char quote = *at++;
    while (*at) {
        bool escaped = has_escapes && at[0] == '\\' && at[1];
        bool doubled = at[0] == quote && at[1] == quote;
        if (escaped || doubled)
            at += 2;
        else if (*at++ == quote)
            break;
    }
    return at;
}

/* $tag$...$tag$, where the tag may be empty. Any other $, as in $1, is a token of its own. */
static const char *skip_dollar(const char *at) {
    const char *tag_end = at + 1;
    if (is_letter(*tag_end))
        while (is_letter_or_digit(*tag_end))
            tag_end++;
    if (*tag_end != '$')
        return at + 1;
    const char *inside = tag_end + 1;
    size_t tag_length = (size_t)(inside - at);
    const char *closing = memmem(inside, strlen(inside), at, tag_length);
    return closing ? closing + tag_length : inside + strlen(inside);
}

static const char *skip_token(const char *at) {
    if (*at == '\'' || *at == '"')
        return skip_quoted(at, false);
    if ((*at == 'E' || *at == 'e') && at[1] == '\'')
        return skip_quoted(at + 1, true);
    if (*at == '$')
        return skip_dollar(at);
    if (!is_letter(*at))
        return at + 1;
    while (is_letter_or_digit(*at) || *at == '$')
        at++;
    return at;
}

static bool is_word(struct text token, const char *word) {
    return token.length == strlen(word) && strncasecmp(token.data, word, token.length) == 0;
}

/* FOR UPDATE and FOR NO KEY UPDATE only lock. */
static bool starts_a_change(struct text previous, struct text token) {
    if (is_word(token, "update"))
        return !is_word(previous, "for") && !is_word(previous, "key");
    return is_word(token, "insert") || is_word(token, "delete") || is_word(token, "merge");
}

struct sql_outline sql_outline(const char *query) {
    const char *start = skip_filler(query);
    struct sql_outline outline = {.body = {start, 0}};
    struct text previous = text_of("");
    for (const char *at = start; *at;) {
        const char *end = skip_token(at);
        struct text token = {at, (size_t)(end - at)};
        outline.changes_rows |= starts_a_change(previous, token);
        outline.body.length = (size_t)(end - start);
        previous = token;
        at = skip_filler(end);
    }
    return outline;
}
