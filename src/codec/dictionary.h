/* The process's dictionaries, by number. A *dictionary* is a few tens of kilobytes that are typical
 * of some values; a frame (frame.h) refers to them, and cannot be expanded without them.
 *
 * Each entry that uses a dictionary holds a reference to it, and so does the codebook that still
 * compresses with it. After the last reference has gone the dictionary stays until every reader has
 * left its epoch, so a number that was found inside an epoch is good until epoch_leave. Only then
 * is the number given out again. Any thread may call, also under a segment's lock. */
#pragma once
#include "codec/frame.h"

enum { DICTIONARY_NUMBERS = 4096 }; /* 0 is none of them */
#define DICTIONARY_SIZE_MOST (64 * KIB)

/* Copies the content, and returns a number with one reference. `owner` says whose values it was
 * made from. Returns 0 if every number is taken, the allocator refuses or the content is damaged.
 */
uint16_t dictionary_create(struct text content, uint16_t owner);
/* The same under the number that it had in an earlier process, which must be free. */
bool dictionary_restore(uint16_t number, struct text content, uint16_t owner);

void dictionary_retain(uint16_t number);
/* For a number that was found inside the current epoch, whose last reference may have gone. */
void dictionary_retain_found(uint16_t number);
void dictionary_release(uint16_t number);

/* False if the frame is damaged, or the allocator refuses. */
bool dictionary_expand(uint16_t number, struct text frame, char *plain, size_t length);
struct text dictionary_content(uint16_t number);
const struct frame_expander *dictionary_expander(uint16_t number);
/* How many of an owner's dictionaries have a reference. */
unsigned dictionary_count(uint16_t owner);
