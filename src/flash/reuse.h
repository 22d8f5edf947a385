/* Empties a closed region whenever none is free. The region is read back in chunks, and each record
 * that the owner holds is either *rescued*, by writing it to the open region, or evicted.
 *
 * While more than a fifth of the records' bytes are outdated, the files have room: the region with
 * the fewest bytes held is taken, and all of them are rescued. Otherwise the files are *full*: the
 * oldest region is taken, and only records that have been read are rescued, as far as the credit
 * goes that new records earn. The files then count as full until half of the bytes are outdated,
 * because copying to stay just below the first mark would multiply what is written. */
#pragma once
#include "flash/jobs.h"

/* Returns whether it has more to do at once. */
bool reuse_step(struct flash *flash);
/* For a read job that has ended. Takes it over. */
void reuse_take_chunk(struct flash *flash, struct disk_job *job);
