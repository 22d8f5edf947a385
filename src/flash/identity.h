/* What ties the files to a snapshot, so that a restart can keep their records.
 *
 * flash_seal writes a random *seal* in each file's header, and puts it in the description that goes
 * into the snapshot, with the salt and each region's serial. flash_resume believes the description
 * only for a file that has that seal, and flash_begin wipes it. So after a crash, or once any
 * larder has used the file, no snapshot matches. Nothing is synced: if the machine loses some of
 * the writes, the checksums of those records fail. */
#pragma once
#include "flash/state.h"

/* The seal in the file's header, or 0. */
uint64_t identity_read_seal(const struct flash_file *file);
