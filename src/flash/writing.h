/* Adds records to write buffers, and tells the owner when those have reached the file. */
#pragma once
#include "flash/jobs.h"

/* While the files are full, rescues add at most a seventh to what is written. */
enum { BYTES_PER_RESCUED_BYTE = 7 };

/* As flash_add, for a record that is being moved out of a region. */
enum flash_answer writing_rescue(struct flash *flash, const struct flash_record *record);
/* For a write job that has ended, whether or not it failed. Destroys it. */
void writing_finish(struct flash *flash, struct disk_job *job);
/* Bytes of the open region that are unused; 0 if there is none. */
uint32_t writing_room(const struct flash *flash);
