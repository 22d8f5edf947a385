/* Decides when a cache's values may have changed enough to call for another lesson (codec.h).
 *
 * It watches how well each *stretch* of writes compresses. A lesson sets the standard, or else
 * the first stretch after it does, and a stretch that is off by a tenth is drift. Better counts as
 * well as worse, because a new kind of value may do well with the wrong dictionary, and far better
 * with its own. Some changes do not show in the ratio, so a lesson is also due after a number of
 * stretches. Each lesson that changes nothing doubles both waits, which bounds what restless or
 * hopeless values cost. Starts zeroed; one thread. */
#pragma once
#include "base/common.h"

struct drift {
    uint64_t plain, stored; /* the totals when this stretch began */
    double standard;        /* stored over plain, or 0 until there is one */
    unsigned stretches;     /* since the last lesson */
    unsigned futile;        /* lessons in a row that changed nothing */
};

/* Takes running totals of the bytes written, before and after compression, and the plain bytes in a
 * stretch. Returns whether a lesson is due. */
bool drift_observe(struct drift *drift, uint64_t plain, uint64_t stored, uint64_t stretch);
/* `standard` is what the new codebook achieved on the sample, or 0 if there is no new one. */
void drift_note_lesson(struct drift *drift, uint64_t plain, uint64_t stored, double standard);
