/* Tells unlike kinds of value apart, such as JSON and HTML, so that each can have a dictionary.
 *
 * A kind is known by how often each run of three bytes occurs in it. A value belongs to the kind in
 * which a few dozen of its runs are least surprising: a naive Bayes classifier. Each kind starts as
 * one value that is unlike the others, and a sample is then sorted several times by the counts so
 * far. A wrong answer costs some compression, and nothing else. */
#pragma once
#include "codec/sample.h"

enum { KINDS_MOST = 4, KINDS_SLOTS = 2048 };

struct kinds {
    unsigned count;
    uint8_t surprise[KINDS_SLOTS][KINDS_MOST]; /* by the run's hash, in eighths of a bit */
};

/* Finds from 1 to KINDS_MOST kinds; 1 if the allocator refuses. */
void kinds_find(struct kinds *kinds, const struct sample *sample);
/* Which kind, from 0. */
unsigned kinds_classify(const struct kinds *kinds, struct text value);
/* Whether it seems to be encrypted or compressed already, judged by a few dozen bytes. */
bool kinds_looks_random(struct text value);
