/* A catalog on a fake clock, for tests of the core. The fixture validates every store after each
 * test, and checks that all memory comes back. */
#pragma once
#include "catalog/catalog.h"
#include "suite.h"

extern struct catalog *catalog;
extern int64_t now;
/* Removals announced so far, by cause. */
extern uint64_t removals[REMOVAL_CAUSES];

void add_catalog_fixture(TCase *tests);
/* Creates the catalog from a configuration file's text or, if there is one, reloads it. */
void configure(const char *text);
/* Validates and destroys it, so that the next configure starts afresh. */
void discard_catalog(void);

/* Keys are a prefix and a number, and a value is `length` bytes that follow from its key. */
bool write_entry(const char *prefix, unsigned number, size_t length, struct entry entry);
bool write_key(const char *prefix, unsigned number, size_t length);
void write_keys(const char *prefix, unsigned count, size_t length);
void delete_key(const char *prefix, unsigned number);
/* These check the value. The entry's pointers are not to be used. */
bool read_entry(const char *prefix, unsigned number, bool use, struct entry *entry);
bool read_key(const char *prefix, unsigned number);
/* As a client does: reads, and writes after a miss. Returns whether it hit. */
bool demand_key(const char *prefix, unsigned number, size_t length);
/* How many of the first `count` keys are held; not an access. */
unsigned held(const char *prefix, unsigned count);

/* Moves the clock, and does all the upkeep that is due. */
void pass_time(int64_t milliseconds);
struct store_usage usage(void);
