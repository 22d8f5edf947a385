/* Compares what a server sent with what its requests must get, byte for byte. Only a binary
 * packet's CAS value, and the headers of an HTTP response other than its status and length, are
 * free. */
#pragma once
#include "batch.h"

struct tally {
    bool lossy; /* whether misses and refusals are counted, or are wrong */
    uint64_t hits, misses, refusals;
};

/* Consumes the complete replies in `input`, and returns how many requests they end. A wrong reply
 * ends the program. */
size_t replies_check(struct batch *batch, struct bytes *input, struct tally *tally);
