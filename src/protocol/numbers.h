/* The numbers in text and meta commands that are more than plain digits.
 *
 * Some clients, such as pylibmc, print a lifetime as an unsigned 32-bit number, so that -1 arrives
 * as 4294967295. Such a lifetime is called "wrapped" here. memcached takes every number from 2^31
 * on for one, and so has no dates after January 2038. larder divides that range:
 *
 *     2147483648 to 2999999999    a Unix time, from 2038 to January 2065
 *     3000000000 to 4294967295    wrapped: from 41 years ago to a second ago
 *     4294967296 and above        a Unix time
 */
#pragma once
#include "base/text.h"

#define WRAPPED_LIFETIME_MIN 3000000000

static inline bool lifetime_is_wrapped(int64_t exptime) {
    return exptime >= WRAPPED_LIFETIME_MIN && exptime <= UINT32_MAX;
}

/* A storage command's flags and lifetime are the only numbers that may have a plus sign. */
static inline bool number_with_any_sign(struct text word, int64_t *number) {
    if (LIKELY(text_to_i64(word, number)))
        return true;
    if (word.length < 2 || word.data[0] != '+' || word.data[1] == '-')
        return false;
    return text_to_i64((struct text){word.data + 1, word.length - 1}, number);
}

static inline bool number_as_storage_flags(struct text word, uint32_t *flags) {
    int64_t number = 0;
    if (!number_with_any_sign(word, &number) || number < 0 || number > UINT32_MAX)
        return false;
    *flags = (uint32_t)number;
    return true;
}

/* For set, add, replace, append, prepend and cas, where a wrapped lifetime has expired. */
static inline bool number_as_storage_lifetime(struct text word, int64_t *exptime) {
    if (!number_with_any_sign(word, exptime))
        return false;
    if (UNLIKELY(lifetime_is_wrapped(*exptime)))
        *exptime = -1;
    return true;
}

/* For all other commands, which refuse a wrapped lifetime, as memcached 1.6.45 does. */
static inline bool number_as_lifetime(struct text word, int64_t *exptime) {
    return text_to_i64(word, exptime) && !lifetime_is_wrapped(*exptime);
}
