/* Wins back the holes that overwrites and deletes leave, by moving the live items of the emptiest
 * block to the end of their queue. All calls need the segment's lock. */
#pragma once
#include "store/segment.h"

/* Holes are tolerated up to a share of the live bytes. The smaller it is, the more is copied for
 * each byte won: about two bytes at a quarter, and eight at a sixteenth. */
enum cleaner_tolerance { CLEANER_RELAXED = 4, CLEANER_TIGHT = 16 };

static inline bool cleaner_wanted(const struct segment *segment, enum cleaner_tolerance tolerance) {
    return segment->blocks.holes > segment->blocks.live / tolerance;
}

/* Frees one block. Returns false if it could not. */
bool cleaner_run(struct segment *segment);
