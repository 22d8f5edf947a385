/* The one file that calls libzstd. A *frame* is a value in compressed form.
 *
 * zstd starts each of its frames with nine bytes of headers, which would be a fifth of a typical
 * small one. So the frame of a value of up to FRAME_SHORT_MOST bytes is only the body of zstd's one
 * block, and the headers are put back to expand it. Other frames are whole. No frame names its
 * dictionary or its plain length, or has a checksum: whoever keeps the frame keeps those.
 *
 * Any thread may call. Each gets working memory of its own when it first needs it, and gives that
 * back when it ends. In a build without libzstd every call fails. */
#pragma once
#include "base/text.h"

#define FRAME_SHORT_MOST (16 * KIB)
/* The room that frame_compress needs for a value of this length. */
#define FRAME_ROOM(length) ((length) + (length) / 128 + 128)

/* A dictionary's content, digested for one direction. The content must outlive them. */
struct frame_compressor;
struct frame_expander;

/* NULL if the allocator refuses or the content is damaged. The other two accept NULL. */
struct frame_compressor *frame_compressor_create(struct text content);
void frame_compressor_destroy(struct frame_compressor *compressor);
struct frame_expander *frame_expander_create(struct text content);
void frame_expander_destroy(struct frame_expander *expander);
/* The memory that the two take together. */
size_t frame_footprint(const struct frame_compressor *compressor,
                       const struct frame_expander *expander);

/* Returns the frame, which lies within `room` and may be longer than the value. Its `data` is NULL
 * if the allocator refused. */
struct text frame_compress(const struct frame_compressor *compressor, struct text plain,
                           char *room);
/* Fails unless the frame gives exactly `length` bytes. */
bool frame_expand(const struct frame_expander *expander, struct text frame, char *plain,
                  size_t length);
/* Gives back the calling thread's memory for compressing, which a long value makes large. */
void frame_rest(void);

/* Finds the content of a dictionary for `count` values that lie end to end. Returns its length, or
 * 0 if they are too few or too uniform. It takes tens of milliseconds for each MiB. */
size_t frame_train(char *content, size_t capacity, const char *values, const size_t *lengths,
                   unsigned count);
