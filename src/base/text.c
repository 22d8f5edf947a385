#include "base/text.h"

static const char base64_digits[] =
    "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";

struct text text_next_word(struct text *rest) {
    const char *at = rest->data;
    const char *end = at + rest->length;
    while (at < end && *at == ' ')
        at++;
    /* Most flags and lifetimes are one character, which is not worth a call. */
    bool is_short = end - at > 1 && at[1] == ' ';
    const char *space = is_short ? at + 1 : memchr(at, ' ', (size_t)(end - at));
    if (!space)
        space = end;
    *rest = (struct text){space, (size_t)(end - space)};
    return (struct text){at, (size_t)(space - at)};
}

bool text_to_u64(struct text text, uint64_t *value) {
    uint64_t sum = 0;
    for (size_t i = 0; i < text.length; i++) {
        unsigned digit = (unsigned)(text.data[i] - '0');
        if (digit > 9 || __builtin_mul_overflow(sum, 10, &sum) ||
            __builtin_add_overflow(sum, digit, &sum))
            return false;
    }
    *value = sum;
    return text.length > 0;
}

bool text_to_u32(struct text text, uint32_t *value) {
    uint64_t wide = 0;
    if (!text_to_u64(text, &wide) || wide > UINT32_MAX)
        return false;
    *value = (uint32_t)wide;
    return true;
}

bool text_to_i64(struct text text, int64_t *value) {
    size_t sign = text.length > 0 && text.data[0] == '-';
    uint64_t magnitude = 0;
    if (!text_to_u64((struct text){text.data + sign, text.length - sign}, &magnitude) ||
        magnitude > INT64_MAX)
        return false;
    *value = sign ? -(int64_t)magnitude : (int64_t)magnitude;
    return true;
}

char *text_put_u64(char *out, uint64_t value) {
    char *end = out + 1;
    for (uint64_t rest = value; rest >= 10; rest /= 10)
        end++;
    for (char *at = end; at > out; value /= 10)
        *--at = (char)('0' + value % 10);
    return end;
}

char *text_put_base64(char *out, struct text bytes) {
    for (size_t i = 0; i < bytes.length; i += 3) {
        size_t count = min_u64(3, bytes.length - i);
        uint32_t group = 0;
        for (size_t k = 0; k < count; k++)
            group |= (uint32_t)(unsigned char)bytes.data[i + k] << (16 - 8 * k);
        for (size_t k = 0; k < 4; k++)
            *out++ = (char)(k <= count ? base64_digits[(group >> (18 - 6 * k)) & 63] : '=');
    }
    return out;
}

size_t text_from_base64(char *out, struct text text) {
    if (text.length % 4)
        return 0;
    for (int padding = 0; padding < 2 && text.length && text.data[text.length - 1] == '=';
         padding++)
        text.length--;
    size_t length = 0;
    uint32_t pending = 0;
    unsigned bits = 0;
    for (size_t i = 0; i < text.length; i++) {
        const char *digit = strchr(base64_digits, text.data[i]);
        if (!digit || !*digit)
            return 0;
        pending = pending << 6 | (uint32_t)(digit - base64_digits);
        bits += 6;
        if (bits >= 8) {
            bits -= 8;
            out[length++] = (char)(pending >> bits);
        }
    }
    return length;
}

char *text_percent_encode(char *out, struct text bytes) {
    char *at = out;
    for (size_t i = 0; i < bytes.length; i++) {
        unsigned char byte = (unsigned char)bytes.data[i];
        if (memchr(base64_digits, byte, 62) || (byte && strchr("-._~", byte))) {
            *at++ = (char)byte;
        } else {
            *at++ = '%';
            *at++ = "0123456789ABCDEF"[byte >> 4];
            *at++ = "0123456789ABCDEF"[byte & 15];
        }
    }
    *at = '\0';
    return out;
}

bool text_is_word(struct text text) {
    for (size_t i = 0; i < text.length; i++)
        if ((unsigned char)text.data[i] <= ' ' || text.data[i] == 0x7f)
            return false;
    return true;
}

char *text_as_word(char *out, struct text bytes) {
    if (!text_is_word(bytes))
        return text_percent_encode(out, bytes);
    *text_put(out, bytes) = '\0';
    return out;
}
