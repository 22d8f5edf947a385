/* Lists keys, a few hundred at a time and no faster than the client reads them. */
#pragma once
#include "command/session.h"

enum { SLAB_CLASSES = 64 }; /* that clients may ask for */
enum dump_format { DUMP_METADATA, DUMP_KEYS, DUMP_CACHE };
/* `limit` is the most entries to list. */
void dump_begin(struct session *session, enum dump_format format, uint64_t limit);
