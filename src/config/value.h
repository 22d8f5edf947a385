/* One setting's value: parsing it, and handling the field that holds it. */
#pragma once
#include "config/options.h"

enum { SHARE_WHOLE = 10000 };

struct quantity {
    int64_t number;
    uint32_t share; /* in parts of SHARE_WHOLE; 0 unless a percentage was given */
};

/* For the numeric types. The cause is worded to follow the value in a message, as in "is out of
 * range". */
bool value_parse(const struct option_spec *option, struct text text, bool in_flag,
                 struct quantity *quantity, struct error *cause);
/* A number as the file would spell it. */
struct spelled value_spell(const struct option_spec *option, int64_t number);

/* `owner` is the struct config or struct cache_config that the option's scope names. */
static inline void *value_field(const struct option_spec *option, const void *owner) {
    return (char *)owner + option->offset;
}
int64_t value_get(const struct option_spec *option, const void *owner);
void value_put(const struct option_spec *option, void *owner, int64_t number);
bool value_equal(const struct option_spec *option, const void *a, const void *b);
void value_clear(const struct option_spec *option, void *owner);
/* These two return false when memory runs out. */
bool value_copy(const struct option_spec *option, void *to, const void *from);
bool string_list_append(struct string_list *list, struct text item);
void string_list_clear(struct string_list *list);
/* Cuts off what does not fit. */
void string_list_join(const struct string_list *list, const char *between, char *out, size_t size);
