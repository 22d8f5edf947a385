/* Tags, which name groups of entries that can be purged together. An entry keeps only each tag's
 * 64-bit hash. The hash is the same in every process, so it can be saved and passed to another
 * larder. */
#pragma once
#include "base/text.h"

enum { TAG_LENGTH_MAX = 250, TAGS_MAX = 256 /* on one entry */ };
#define TAG_RULE "a tag is 1 to 250 bytes, without spaces, commas or control characters"

bool tag_is_valid(struct text tag);
uint64_t tag_hash(struct text tag);

/* Takes the text up to the next separator off the front of `rest`, and the separator too. Spaces
 * and tabs around it are dropped. */
struct text tags_next(struct text *rest, char separator);

/* Distinct hashes. Only `count` need be zeroed at the start. */
struct tag_set {
    size_t count;
    uint64_t hashes[TAGS_MAX];
};

/* These return false if the set would have too many, or a tag is not valid. */
bool tag_set_add(struct tag_set *set, uint64_t hash);
bool tag_set_add_list(struct tag_set *set, struct text list, char separator);
bool tag_set_add_packed(struct tag_set *set, struct text packed);

/* Entries and replies carry a set *packed*: as the bytes of its hashes, which may not be aligned.
 */
static inline struct text tag_set_packed(const struct tag_set *set) {
    return (struct text){(const char *)set->hashes, set->count * sizeof(uint64_t)};
}

static inline size_t tags_count(struct text packed) {
    return packed.length / sizeof(uint64_t);
}

static inline uint64_t tags_at(struct text packed, size_t index) {
    uint64_t hash;
    memcpy(&hash, packed.data + index * sizeof hash, sizeof hash);
    return hash;
}

/* Stands in place of the packed tags of a value that is not stored, if they cannot be told. */
#define TAGS_UNKNOWN ((struct text){"?", 1})

static inline bool tags_are_unknown(struct text packed) {
    return packed.length == 1;
}

/* Between larders, packed tags travel in base64, and TAGS_UNKNOWN as a question mark, after
 * TAGS_HASHES_FLAG. A read asks for them with an opaque token, which any memcached accepts. */
#define TAGS_WANTED_FLAG "Olarder:tags"
#define TAGS_HASHES_FLAG "Lhashes="
#define TAGS_HASHES_SIZE(count)                                                                    \
    (sizeof " " TAGS_HASHES_FLAG + TEXT_BASE64_SIZE((count) * sizeof(uint64_t)))
/* Writes a space, the flag and the hashes, or nothing if there are none. Returns the end. */
char *tags_put_hashes(char *out, struct text packed);
/* Takes what follows the flag. False if it is no list of hashes, or makes too many. */
bool tag_set_add_hashes(struct tag_set *set, struct text encoded);
/* Takes the flag off the front of a word, if the word begins with it. */
bool tags_take_flag(struct text *word, const char *flag);
