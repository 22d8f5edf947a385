/* A connection's replies, as a list of parts waiting to be sent.
 *
 * While the connection is being served, replies are written into its worker's arena, and a reply
 * that goes out at once allocates nothing. Whatever is left is then moved to the heap and counted
 * against the reserve. Large values are referred to, not copied. A placeholder keeps the place of a
 * reply that is not ready, and holds back all that follows it. One thread only; starts zeroed. */
#pragma once
#include <sys/uio.h>

#include "base/text.h"
#include "memory/blob.h"

struct arena {
    char *top, *end;
};

struct part {
    struct part *next;
    char *data;
    size_t length;
    size_t allocated;  /* 0 for a part in the arena */
    struct blob *blob; /* holds `data`, if that does not follow the part itself */
    bool placeholder;
};

struct output {
    struct part *first, *last;
    struct arena *arena;       /* NULL unless the connection is being served */
    char *limit;               /* up to where the last part can grow; NULL if it cannot */
    size_t copied, referenced; /* unsent bytes in the parts themselves, and in blobs */
    size_t filled;             /* about this much of `referenced` is loaded, or behind a load */
    bool in_arena;             /* a part may still lie in the arena */
    bool failed; /* a reply was lost for want of memory, so the connection must close */
};

char *output_extend(struct output *output, size_t size);

/* Room for up to `size` bytes, or NULL. output_commit says how much was used. */
static inline char *output_reserve(struct output *output, size_t size) {
    if (LIKELY(output->limit)) {
        char *end = output->last->data + output->last->length;
        if (LIKELY(size <= (size_t)(output->limit - end)))
            return end;
    }
    return output_extend(output, size);
}

static inline void output_commit(struct output *output, const char *end) {
    struct part *last = output->last;
    size_t length = (size_t)(end - last->data);
    output->copied += length - last->length;
    last->length = length;
}

void output_write(struct output *output, struct text text);
/* Adds CRLF. It is inline so that the length of a literal is known. */
static inline void output_line(struct output *output, const char *line) {
    struct text text = text_of(line);
    char *at = output_reserve(output, text.length + 2);
    if (at)
        output_commit(output, text_put(text_put(at, text), text_of("\r\n")));
}
void output_format(struct output *output, const char *format, ...) PRINTF_LIKE(2, 3);
/* `blob` holds the value, or is NULL. It may have been found in the current epoch. */
void output_value(struct output *output, struct text value, struct blob *blob);

/* NULL if there is no memory. */
struct part *output_add_placeholder(struct output *output);
/* Puts all of `reply`, which has no arena, in the placeholder's place. */
void output_fill(struct output *output, struct part *placeholder, struct output *reply);

/* Lends the arena until output_end. The parts made there live until output_detach. */
void output_begin(struct output *output, struct arena *arena);
void output_end(struct output *output);
void output_detach(struct output *output);

/* Describes what can be sent now, and returns how many vectors that took. */
size_t output_gather(const struct output *output, struct iovec *vectors, size_t most);
/* Call this after every attempt to send, even with 0. */
void output_consume(struct output *output, size_t bytes);
bool output_sendable(const struct output *output);
void output_clear(struct output *output);
