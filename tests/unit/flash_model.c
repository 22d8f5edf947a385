#include "flash_model.h"

#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/hash.h"
#include "flash/record.h"

enum { VALUE_MOST = 300000 };

struct model_read {
    struct flash_model_entry *entry;
    struct flash_model_entry seen;
};

static struct text key_of(size_t key) {
    static char name[16];
    return (struct text){name, (size_t)snprintf(name, sizeof name, "key%zu", key)};
}

static struct text value_of(const struct flash_model_entry *entry) {
    static uint64_t words[VALUE_MOST / sizeof(uint64_t) + 1];
    INVARIANT(entry->length <= VALUE_MOST);
    for (size_t i = 0; i <= entry->length / sizeof *words; i++)
        words[i] = (entry->version << 20 | i) * 0x9e3779b97f4a7c15U;
    return (struct text){(const char *)words, entry->length};
}

static struct flash_model_entry *find(struct flash_model *model, struct text key) {
    uint64_t number = 0;
    bool named = text_starts_with(key, text_of("key")) &&
                 text_to_u64((struct text){key.data + 3, key.length - 3}, &number);
    return named && number < FLASH_MODEL_KEYS ? &model->entries[number] : NULL;
}

static size_t key_length_of(const struct flash_model_entry *entry) {
    return key_of((size_t)(entry - entry->model->entries)).length;
}

static void place(struct flash_model_entry *entry, uint64_t location) {
    if (location)
        flash_hold(entry->model->flash, location, key_length_of(entry), entry->length);
    if (entry->location)
        flash_release(entry->model->flash, entry->location, key_length_of(entry), entry->length);
    entry->location = location;
    entry->read = false;
}

static void drop(struct flash_model_entry *entry) {
    place(entry, FLASH_NOWHERE);
    entry->length = 0;
}

static void on_written(void *model, const struct flash_record *record, uint64_t from) {
    struct flash_model_entry *entry = find(model, record->key);
    INVARIANT(entry);
    if (!entry->length || entry->location != from)
        return;
    bool same = text_equal(record->value, value_of(entry));
    INVARIANT(same || !from);
    if (same)
        place(entry, record->location);
}

static enum flash_interest on_interest(void *model, struct text key, uint64_t location,
                                       UNUSED int64_t since) {
    const struct flash_model_entry *entry = find(model, key);
    if (!entry || entry->location != location)
        return FLASH_UNWANTED;
    return entry->read ? FLASH_READ : FLASH_UNREAD;
}

static void on_evict(void *context, struct text key, uint64_t location) {
    struct flash_model *model = context;
    struct flash_model_entry *entry = find(model, key);
    INVARIANT(entry && entry->location == location);
    drop(entry);
    model->evicted++;
}

static bool is_there(const struct flash_model_entry *entry) {
    return flash_has(entry->model->flash, entry->location, key_length_of(entry), entry->length);
}

static void on_sweep(void *context) {
    struct flash_model *model = context;
    for (size_t key = 0; key < FLASH_MODEL_KEYS; key++) {
        if (model->entries[key].location && !is_there(&model->entries[key])) {
            drop(&model->entries[key]);
            model->swept++;
        }
    }
}

static void ignore_announcement(UNUSED struct reserve_inbox *inbox) {}

void flash_model_start(struct flash_model *model, struct text description) {
    struct error error;
    struct flash_owner owner = {on_written, on_interest, on_evict, on_sweep, model};
    model->flash = flash_open(&model->settings, owner, &error);
    INVARIANT(model->flash);
    if (description.length)
        flash_resume(model->flash, description);
    for (size_t key = 0; key < FLASH_MODEL_KEYS; key++) {
        struct flash_model_entry *entry = &model->entries[key];
        if (entry->location && is_there(entry))
            flash_hold(model->flash, entry->location, key_length_of(entry), entry->length);
        else
            *entry = (struct flash_model_entry){.model = model};
    }
    INVARIANT(flash_begin(model->flash, &error));
    model->reader = flash_reader_open(model->flash, model->base, &model->mailbox, model->io_uring);
    INVARIANT(model->reader);
}

struct text flash_model_stop(struct flash_model *model) {
    struct text description;
    flash_reader_close(model->reader);
    mailbox_drain(&model->mailbox);
    description.data = flash_seal(model->flash, &description.length);
    INVARIANT(description.data);
    flash_close(model->flash);
    return description;
}

struct flash_model *flash_model_create(size_t file_count, uint64_t size, bool io_uring) {
    struct flash_model *model = malloc(sizeof *model);
    INVARIANT(model);
    *model = (struct flash_model){
        .folder = "/tmp/larder-flash-XXXXXX",
        .settings = {.file_count = file_count, .buffer_bytes = 256 * KIB, .timeout = 60000},
        .io_uring = io_uring,
        .base = event_base_new()};
    INVARIANT(mkdtemp(model->folder) && mailbox_init(&model->mailbox, model->base));
    for (size_t i = 0; i < file_count; i++) {
        snprintf(model->paths[i], sizeof model->paths[i], "%s/%c", model->folder, (char)('a' + i));
        model->settings.files[i].path = model->paths[i];
        model->settings.files[i].size = size;
    }
    reserve_open_inbox(&model->inbox, ignore_announcement);
    flash_model_start(model, (struct text){0});
    return model;
}

void flash_model_destroy(struct flash_model *model) {
    free((char *)flash_model_stop(model).data);
    for (size_t i = 0; i < model->settings.file_count; i++)
        unlink(model->paths[i]);
    rmdir(model->folder);
    mailbox_destroy(&model->mailbox);
    event_base_free(model->base);
    free(model);
}

void flash_model_turn(struct flash_model *model) {
    while (flash_work(model->flash, clock_now())) {
    }
    reserve_deliver(&model->inbox);
    flash_reader_submit(model->reader);
    event_base_loop(model->base, EVLOOP_NONBLOCK);
    epoch_throttle();
}

static void wait_for_work(struct flash_model *model) {
    poll(&(struct pollfd){.fd = flash_descriptor(model->flash), .events = POLLIN}, 1, 1);
    flash_model_turn(model);
}

void flash_model_settle(struct flash_model *model) {
    flash_model_turn(model);
    for (; model->unanswered || flash_pending_bytes(model->flash); wait_for_work(model))
        flash_flush(model->flash);
}

void flash_model_set(struct flash_model *model, size_t key, size_t length) {
    struct flash_model_entry *entry = &model->entries[key];
    drop(entry);
    entry->length = length;
    entry->version = ++model->versions;
    model->stored_bytes += length;
    while (flash_add(model->flash, key_of(key), value_of(entry)) == FLASH_BUSY)
        wait_for_work(model);
}

void flash_model_delete(struct flash_model *model, size_t key) {
    drop(&model->entries[key]);
}

static void on_read(void *context, struct blob *value) {
    struct model_read *read = context;
    struct flash_model *model = read->entry->model;
    model->unanswered--;
    if (value) {
        INVARIANT(text_equal((struct text){value->data, value->length}, value_of(&read->seen)));
        model->hits++;
    } else if (read->entry->location == read->seen.location) {
        drop(read->entry);
        model->misses++;
    }
    free(read);
}

void flash_model_get(struct flash_model *model, size_t key) {
    struct flash_model_entry *entry = &model->entries[key];
    if (!entry->location)
        return;
    struct model_read *read = malloc(sizeof *read);
    INVARIANT(read);
    *read = (struct model_read){entry, *entry};
    entry->read = true;
    model->unanswered++;
    INVARIANT(flash_read(model->reader, &(struct flash_request){.location = entry->location,
                                                                .key = key_of(key),
                                                                .length = entry->length,
                                                                .done = on_read,
                                                                .context = read}));
}

uint64_t flash_model_figure(const struct flash_model *model, enum flash_figure which) {
    struct flash_figures figures;
    flash_get_figures(model->flash, &figures);
    return figures.values[which];
}

static void check_counts(const struct flash_model *model) {
    uint64_t items = 0;
    uint64_t bytes = 0;
    for (size_t key = 0; key < FLASH_MODEL_KEYS; key++) {
        if (model->entries[key].location) {
            items++;
            bytes += record_size(key_of(key).length, model->entries[key].length);
        }
    }
    INVARIANT(flash_model_figure(model, FLASH_ITEMS) == items);
    INVARIANT(flash_model_figure(model, FLASH_BYTES) == bytes);
}

/* Overwrites a byte, copies one part of a file over another, or cuts the file short. */
static void damage(const struct flash_model *model, uint64_t choice) {
    uint64_t size = model->settings.files[0].size;
    int descriptor = open(model->paths[choice % model->settings.file_count], O_RDWR);
    off_t position = (off_t)(random_next(&choice) % size);
    char bytes[8192];
    ssize_t length = pread(descriptor, bytes, sizeof bytes, (off_t)(random_next(&choice) % size));
    uint64_t kind = random_next(&choice) % 8;
    if (kind == 0)
        INVARIANT(ftruncate(descriptor, position) == 0);
    else if (length > 0)
        INVARIANT(pwrite(descriptor, bytes, kind < 4 ? 1 : (size_t)length, position) > 0);
    close(descriptor);
}

/* `flipped` is a bit of the description to damage, or 0. */
static void restart(struct flash_model *model, size_t flipped) {
    struct text description = flash_model_stop(model);
    char *bytes = (char *)description.data;
    if (flipped)
        bytes[flipped / 8 % description.length] ^= (char)(1 << flipped % 8);
    flash_model_start(model, description);
    free(bytes);
}

static void run_operation(struct flash_model *model, const uint8_t *bytes, bool harms) {
    size_t key = (size_t)(bytes[1] | bytes[2] << 8) % FLASH_MODEL_KEYS;
    size_t amount = bytes[3];
    if (bytes[0] < 110) {
        flash_model_set(model, key, 1 + amount * (bytes[0] < 3 ? 600 : bytes[0] < 30 ? 90 : 8));
    } else if (bytes[0] < 125) {
        flash_model_delete(model, key);
    } else if (bytes[0] < 220) {
        flash_model_get(model, key);
    } else if (bytes[0] < 250) {
        flash_model_turn(model);
    } else if (bytes[0] < 254) {
        flash_flush(model->flash);
        check_counts(model);
    } else if (bytes[0] == 254 && harms) {
        damage(model, key << 8 | amount);
    } else if (bytes[0] == 255 && amount < 32) {
        flash_model_settle(model);
        restart(model, harms && amount < 8 ? key : 0);
    }
}

uint64_t flash_model_run(const uint8_t *data, size_t size) {
    enum { OPERATION_SIZE = 4 };
    if (!size)
        return 0;
    bool harms = data[0] & 4;
    struct flash_model *model = flash_model_create(1 + (data[0] & 1), MIB, data[0] & 2);
    for (size_t at = 1; at + OPERATION_SIZE <= size; at += OPERATION_SIZE)
        run_operation(model, data + at, harms);
    for (size_t key = 0; key < FLASH_MODEL_KEYS; key++)
        flash_model_get(model, key);
    flash_model_settle(model);
    check_counts(model);
    INVARIANT(harms || (!model->misses && !model->swept));
    uint64_t hits = model->hits;
    flash_model_destroy(model);
    INVARIANT(reserve_used() == 0);
    return hits;
}
