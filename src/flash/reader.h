/* Reads values back from flash, without ever waiting for the disk.
 *
 * Each thread that reads has a reader on its event loop. A read first takes memory for its value,
 * and may wait its turn in the reserve for that. It then goes to the disk with the reader's next
 * batch: through io_uring, or else straight from the page cache if it is there and through a thread
 * if not. A large value that is not in the page cache bypasses it (direct.h). Whoever asks for a
 * location that any reader is reading joins that read. */
#pragma once
#include "base/mailbox.h"
#include "flash/flash.h"
#include "memory/blob.h"

struct flash_reader;
struct flash_waiter;

/* `value` is NULL if the record is gone or damaged, or if the disk failed or hung. It is valid
 * during the call, which is made on the waiter's thread, and never from within flash_read. */
typedef void flash_callback(void *context, struct blob *value);

/* `mailbox` must be drained once more after every reader has been closed. NULL without memory. */
struct flash_reader *flash_reader_open(struct flash *flash, struct event_base *base,
                                       struct mailbox *mailbox, bool try_io_uring);
/* Reads that have not begun fail, also for the waiters of other readers; so stop every reader's
 * thread first. Any thread may then call. Accepts NULL. */
void flash_reader_close(struct flash_reader *reader);
bool flash_reader_has_io_uring(const struct flash_reader *reader);
/* Starts the reads asked for since the last call. Those served by the page cache end at once.
 * Call it after each pass of the loop, outside an epoch. Returns whether there were any. */
bool flash_reader_submit(struct flash_reader *reader);

struct flash_request {
    uint64_t location;
    struct text key;
    size_t length;
    bool urgent; /* it takes its memory at once, even if the reserve has no room */
    flash_callback *done;
    void *context;
};

/* Does no I/O, so it may be called inside an epoch. NULL if the allocator refuses. */
struct flash_waiter *flash_read(struct flash_reader *reader, const struct flash_request *request);
/* Its callback will not be called. */
void flash_abandon(struct flash_waiter *waiter);
