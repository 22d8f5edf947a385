#include "base/tags.h"

#include "base/hash.h"

bool tag_is_valid(struct text tag) {
    return tag.length && tag.length <= TAG_LENGTH_MAX && text_is_word(tag) &&
           !memchr(tag.data, ',', tag.length);
}

uint64_t tag_hash(struct text tag) {
    return XXH3_64bits(tag.data, tag.length);
}

static bool is_blank(char letter) {
    return letter == ' ' || letter == '\t';
}

struct text tags_next(struct text *rest, char separator) {
    const char *start = rest->data;
    const char *end = memchr(start, separator, rest->length);
    size_t taken = end ? (size_t)(end + 1 - start) : rest->length;
    if (!end)
        end = start + rest->length;
    *rest = (struct text){start + taken, rest->length - taken};
    while (start < end && is_blank(*start))
        start++;
    while (start < end && is_blank(end[-1]))
        end--;
    return (struct text){start, (size_t)(end - start)};
}

bool tag_set_add(struct tag_set *set, uint64_t hash) {
    for (size_t i = 0; i < set->count; i++)
        if (set->hashes[i] == hash)
            return true;
    if (set->count == TAGS_MAX)
        return false;
    set->hashes[set->count++] = hash;
    return true;
}

bool tag_set_add_list(struct tag_set *set, struct text list, char separator) {
    while (list.length) {
        struct text tag = tags_next(&list, separator);
        if (!tag_is_valid(tag) || !tag_set_add(set, tag_hash(tag)))
            return false;
    }
    return true;
}

bool tag_set_add_packed(struct tag_set *set, struct text packed) {
    for (size_t i = 0; i < tags_count(packed); i++)
        if (!tag_set_add(set, tags_at(packed, i)))
            return false;
    return true;
}

char *tags_put_hashes(char *out, struct text packed) {
    if (!packed.length)
        return out;
    out = text_put(out, text_of(" " TAGS_HASHES_FLAG));
    return tags_are_unknown(packed) ? text_put(out, packed) : text_put_base64(out, packed);
}

bool tag_set_add_hashes(struct tag_set *set, struct text encoded) {
    char bytes[TEXT_BASE64_SIZE(sizeof set->hashes)];
    if (encoded.length > sizeof bytes)
        return false;
    struct text packed = {bytes, text_from_base64(bytes, encoded)};
    return packed.length && packed.length % sizeof(uint64_t) == 0 &&
           tag_set_add_packed(set, packed);
}

bool tags_take_flag(struct text *word, const char *flag) {
    size_t length = strlen(flag);
    if (!text_starts_with(*word, text_of(flag)))
        return false;
    *word = (struct text){word->data + length, word->length - length};
    return true;
}
