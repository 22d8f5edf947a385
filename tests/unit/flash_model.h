/* Flash files with a plain array as their owner, for the unit tests and the fuzzer. A broken
 * property is an INVARIANT. */
#pragma once
#include "flash/reader.h"

enum { FLASH_MODEL_KEYS = 1024, FLASH_MODEL_FILES = 2 };

struct flash_model_entry {
    size_t length;     /* 0 if there is no entry */
    uint64_t version;  /* which determines the value */
    uint64_t location; /* FLASH_NOWHERE while the value is in memory */
    bool read;
    struct flash_model *model;
};

struct flash_model {
    char folder[64], paths[FLASH_MODEL_FILES][80];
    struct flash_settings settings;
    bool io_uring;
    struct flash *flash;
    struct event_base *base;
    struct mailbox mailbox;
    struct reserve_inbox inbox;
    struct flash_reader *reader;
    struct flash_model_entry entries[FLASH_MODEL_KEYS];
    uint64_t versions, stored_bytes;
    uint64_t hits, misses, evicted, swept, unanswered;
};

struct flash_model *flash_model_create(size_t file_count, uint64_t size, bool io_uring);
void flash_model_destroy(struct flash_model *model);
/* Closes the files, and opens them again. Returns the description, for the caller to free. */
struct text flash_model_stop(struct flash_model *model);
void flash_model_start(struct flash_model *model, struct text description);

/* Waits while the files are busy. */
void flash_model_set(struct flash_model *model, size_t key, size_t length);
void flash_model_delete(struct flash_model *model, size_t key);
/* Begins to read the key, if it is on flash. A wrong value is a broken property. */
void flash_model_get(struct flash_model *model, size_t key);
/* One pass of the owner's work and of the reader's loop. */
void flash_model_turn(struct flash_model *model);
/* Until every read is answered, and the owner has heard of every write. */
void flash_model_settle(struct flash_model *model);
uint64_t flash_model_figure(const struct flash_model *model, enum flash_figure which);

/* Any bytes as operations, damage and restarts included. Returns how many reads hit. */
uint64_t flash_model_run(const uint8_t *data, size_t size);
