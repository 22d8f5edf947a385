/* Reads the lists in which upstreams name a value's tags. No I/O. */
#pragma once
#include "base/tags.h"
#include "upstream/upstream.h"

/* The tags that a reply has named so far. tag_list_clear makes it ready. */
struct tag_list {
    bool unreadable; /* it named too many, or something that is not a tag */
    struct tag_set set;
};

void tag_list_clear(struct tag_list *list);
void tag_list_merge(struct tag_list *list, const struct tag_list *other);
/* The reply then points into the list. */
void tag_list_give(const struct tag_list *list, struct upstream_reply *reply);

/* Each of these adds to the list. The first three read the value of an HTTP field. */

/* a b */
void tag_list_read_words(struct tag_list *list, struct text text);
/* a, b */
void tag_list_read_commas(struct tag_list *list, struct text text);
/* "a", "b";ignored=1 as in RFC 9651, which RFC 9875 uses */
void tag_list_read_strings(struct tag_list *list, struct text text);
/* {a,"b",NULL} as PostgreSQL prints an array. A NULL is no tag. */
void tag_list_read_array(struct tag_list *list, struct text text);
/* What tags_put_hashes wrote. */
void tag_list_read_hashes(struct tag_list *list, struct text text);
