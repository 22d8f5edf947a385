/* Made-up values of a few unlike kinds, which compress about as real ones do. */
#pragma once
#include "base/text.h"

enum record_kind { RECORD_USER, RECORD_PAGE, RECORD_LOG, RECORD_RANDOM };
enum { RECORD_MOST = 1024 };

/* The same kind and number always give the same value, in `out`. */
struct text record_make(char out[RECORD_MOST], enum record_kind kind, uint64_t number);
