#include "upstream/tag_lists.h"

void tag_list_clear(struct tag_list *list) {
    list->unreadable = false;
    list->set.count = 0;
}

void tag_list_merge(struct tag_list *list, const struct tag_list *other) {
    if (other->unreadable || !tag_set_add_packed(&list->set, tag_set_packed(&other->set)))
        list->unreadable = true;
}

void tag_list_give(const struct tag_list *list, struct upstream_reply *reply) {
    reply->tags = tag_set_packed(&list->set);
    reply->tags_unreadable = list->unreadable;
}

static bool add(struct tag_list *list, struct text tag) {
    return tag_is_valid(tag) && tag_set_add(&list->set, tag_hash(tag));
}

static bool is_one_of(char byte, const char *bytes) {
    return byte && strchr(bytes, byte);
}

static struct text take(struct text *rest, size_t length) {
    struct text taken = {rest->data, length};
    *rest = (struct text){rest->data + length, rest->length - length};
    return taken;
}

/* Takes the first byte, if it is one of these. */
static bool take_one_of(struct text *rest, const char *bytes) {
    if (!rest->length || !is_one_of(rest->data[0], bytes))
        return false;
    take(rest, 1);
    return true;
}

static void skip_all_of(struct text *rest, const char *bytes) {
    while (take_one_of(rest, bytes))
        continue;
}

static struct text take_up_to(struct text *rest, const char *stops) {
    size_t length = 0;
    while (length < rest->length && !is_one_of(rest->data[length], stops))
        length++;
    return take(rest, length);
}

/* Takes a string in double quotes, in which a backslash escapes a quote or a backslash. False if
 * there is none. Its content goes into `out`, cut off once it is too long for a tag. */
static bool take_quoted(struct text *rest, char out[TAG_LENGTH_MAX + 1], struct text *content) {
    *content = (struct text){out, 0};
    if (!take_one_of(rest, "\""))
        return false;
    while (!take_one_of(rest, "\"")) {
        bool escaped = take_one_of(rest, "\\");
        if (!rest->length || (escaped && !is_one_of(rest->data[0], "\"\\")))
            return false;
        char byte = take(rest, 1).data[0];
        if (content->length <= TAG_LENGTH_MAX)
            out[content->length++] = byte;
    }
    return true;
}

void tag_list_read_words(struct tag_list *list, struct text text) {
    for (skip_all_of(&text, " \t"); text.length && !list->unreadable; skip_all_of(&text, " \t"))
        list->unreadable = !add(list, take_up_to(&text, " \t"));
}

/* HTTP has a reader pass over the empty members of a list: RFC 9110 5.6.1.2. */
void tag_list_read_commas(struct tag_list *list, struct text text) {
    while (text.length && !list->unreadable) {
        struct text tag = tags_next(&text, ',');
        list->unreadable = tag.length && !add(list, tag);
    }
}

static bool skip_parameters(struct text *rest) {
    char bytes[TAG_LENGTH_MAX + 1];
    struct text ignored;
    while (take_one_of(rest, ";")) {
        skip_all_of(rest, " ");
        take_up_to(rest, "\";, \t");
        if (text_starts_with(*rest, text_of("\"")) && !take_quoted(rest, bytes, &ignored))
            return false;
    }
    return true;
}

static bool read_string_member(struct tag_list *list, struct text *rest) {
    char bytes[TAG_LENGTH_MAX + 1];
    struct text tag;
    if (!take_quoted(rest, bytes, &tag) || !add(list, tag) || !skip_parameters(rest))
        return false;
    skip_all_of(rest, " \t");
    return !rest->length || take_one_of(rest, ",");
}

void tag_list_read_strings(struct tag_list *list, struct text text) {
    for (skip_all_of(&text, ", \t"); text.length && !list->unreadable; skip_all_of(&text, ", \t"))
        list->unreadable = !read_string_member(list, &text);
}

static bool read_element(struct tag_list *list, struct text *rest) {
    char bytes[TAG_LENGTH_MAX + 1];
    struct text tag;
    if (text_starts_with(*rest, text_of("\"")))
        return take_quoted(rest, bytes, &tag) && add(list, tag);
    tag = take_up_to(rest, "\"{},");
    return text_is(tag, "NULL") || add(list, tag);
}

static bool read_array(struct tag_list *list, struct text text) {
    /* An array that does not count from 1 begins with its bounds, as in [0:1]={a,b}. */
    if (take_one_of(&text, "["))
        skip_all_of(&text, "[]:=-0123456789");
    if (text_is(text, "{}"))
        return true;
    /* One with several dimensions has braces within braces, and is read as a flat one. */
    size_t depth = 0;
    do {
        while (take_one_of(&text, "{"))
            depth++;
        if (!depth || !read_element(list, &text))
            return false;
        while (depth && take_one_of(&text, "}"))
            depth--;
    } while (take_one_of(&text, ","));
    return !depth && !text.length;
}

void tag_list_read_array(struct tag_list *list, struct text text) {
    if (!read_array(list, text))
        list->unreadable = true;
}

void tag_list_read_hashes(struct tag_list *list, struct text text) {
    if (!tag_set_add_hashes(&list->set, text))
        list->unreadable = true;
}
