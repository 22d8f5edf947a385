/* Reads a large record straight from the disk, if the page cache does not have it. Bringing it into
 * the page cache, a page at a time, costs the kernel more than copying it does.
 *
 * Such a read must begin and end on whole pages, in the file and in memory. So it takes in a little
 * more than the record, and the value is moved into place afterwards. */
#pragma once
#include <sys/uio.h>

#include "flash/state.h"

/* Opens `direct_descriptor`, which is -1 if the file system has no direct reads. */
void direct_open(struct flash_file *file);
/* The memory that a read of a value of this length needs, whichever way it is then made. */
size_t direct_room_for(const struct flash_file *file, size_t length);

struct direct_read {
    struct iovec pages; /* of length 0 if the read is to go through the page cache */
    uint64_t position;  /* of those pages */
    const char *record; /* where it will be among them */
};
/* For the record at `position`, whose head and value have these lengths. */
struct direct_read direct_plan(const struct flash_file *file, uint64_t position, size_t head,
                               size_t length, char *room);
