/* Checks every invariant of a store, by brute force. No other thread may be using it. */
#pragma once
#include "store/store.h"

/* Returns the first invariant that is broken, or NULL. */
const char *validate_store(struct store *store);
