/* Values in files: a log of records, cut into regions that are used again and again.
 *
 * The files hold no index. Their *owner* keeps each key in memory with its record's *location*, a
 * 64-bit number, and says with flash_hold and flash_release which records it still wants.
 *
 *   flash_add ──► write buffer ──► open region ──► owner->written(record)
 *                      ▲                │ full
 *                      │ rescued        ▼
 *                      └────────── closed region ──► owner->evict(key) ──► free region
 *
 * The owner hears of a location only once the record is in the file, so a write that fails or hangs
 * loses nothing. A record's checksum covers its key, its location and the number of this use of its
 * region, so that neither damage nor an older record at the same place can pass for it.
 *
 * No call waits for the disk, except flash_open, flash_begin, flash_seal and flash_close. All are
 * for one thread, the owner's, unless they say otherwise. flash/reader.h reads values back. */
#pragma once
#include "base/error.h"
#include "base/text.h"
#include "flash/figures.h"

#define FLASH_NOWHERE ((uint64_t)0) /* no record has this location */
#define FLASH_FILE_LEAST MIB
enum { FLASH_FILES_MOST = 64 };

struct flash;

struct flash_settings {
    size_t file_count;
    struct {
        const char *path;
        uint64_t size;
    } files[FLASH_FILES_MOST];
    size_t buffer_bytes; /* of all write buffers; one record may go beyond it */
    int64_t timeout;     /* milliseconds after which a read or write counts as hung */
};

struct flash_record {
    struct text key, value;
    uint64_t location;
};

enum flash_interest { FLASH_UNWANTED, FLASH_UNREAD, FLASH_READ };

/* These are called from flash_work. Keys may be damaged, so the owner must compare locations. */
struct flash_owner {
    /* `from` is FLASH_NOWHERE after flash_add, or the location that the record was rescued from. */
    void (*written)(void *context, const struct flash_record *record, uint64_t from);
    /* Whether the owner holds this record, and whether it has been read since that moment. */
    enum flash_interest (*interest)(void *context, struct text key, uint64_t location,
                                    int64_t since);
    /* The owner must release this record. */
    void (*evict)(void *context, struct text key, uint64_t location);
    /* Some records cannot be named. The owner must find and release those that flash_has denies. */
    void (*sweep)(void *context);
    void *context;
};

/* Creates or opens the files, locks them and makes them private. NULL with the cause on failure. */
struct flash *flash_open(const struct flash_settings *settings, struct flash_owner owner,
                         struct error *error);
/* Takes back the records that flash_seal described, in each file that nothing has used since. The
 * owner then holds those that it wants, before the next flash_work. Only a first call, made before
 * flash_begin, has any effect. */
void flash_resume(struct flash *flash, struct text description);
/* Empties the files that were not resumed, and breaks the seal of the others. Call it before the
 * first flash_add. A second call does nothing. */
bool flash_begin(struct flash *flash, struct error *error);
/* Ends all writing. Returns the description, for the caller to free, or NULL without memory. */
char *flash_seal(struct flash *flash, size_t *length);
/* After every reader has been closed. Accepts NULL. */
void flash_close(struct flash *flash);

enum flash_answer {
    FLASH_ADDED,
    FLASH_BUSY,    /* try again after flash_work has made progress */
    FLASH_REFUSED, /* the value is too long, or no file is working */
};
/* Copies the value into a write buffer. */
enum flash_answer flash_add(struct flash *flash, struct text key, struct text value);
/* Starts writing a buffer that is partly filled. */
void flash_flush(struct flash *flash);
/* Does a moment's work, and returns whether there is more. Call it at least once a second. */
bool flash_work(struct flash *flash, int64_t now);
/* Becomes readable when there is work, and stays so until flash_work. */
int flash_descriptor(const struct flash *flash);
/* Whether any file takes writes. */
bool flash_is_working(const struct flash *flash);
/* Whether writing can go on for a while without reusing a region. */
bool flash_has_spare_regions(const struct flash *flash);
/* Bytes that have been added or rescued, and that the owner is still to hear of. */
size_t flash_pending_bytes(const struct flash *flash);
/* How many write buffers the owner will never hear of, or has had to wait too long for. */
uint64_t flash_writes_undone(const struct flash *flash);
/* After a sweep: has the next flash_work free the regions that it emptied. */
void flash_look_again(struct flash *flash);

/* Any thread may call the rest, and they take no lock. */

size_t flash_longest_value(const struct flash *flash);
/* Makes the descriptor readable. */
void flash_wake(const struct flash *flash);
/* Whether a record with these lengths can be at this location, which may be any number. */
bool flash_has(const struct flash *flash, uint64_t location, size_t key_length, size_t length);
void flash_hold(struct flash *flash, uint64_t location, size_t key_length, size_t length);
void flash_release(struct flash *flash, uint64_t location, size_t key_length, size_t length);
void flash_get_figures(const struct flash *flash, struct flash_figures *figures);
