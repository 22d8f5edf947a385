#include "catalog/snapshot.h"

#include <errno.h>
#include <stdlib.h>

#include "base/log.h"
#include "base/tags.h"
#include "catalog/flash_mover.h"

#define MAGIC "LARDSNAP"
#define NO_TIME INT64_MAX
#define VALUE_MAX GIB
#define FLASH_FILES_RECORD_MOST (256 * MIB)
enum { PROGRESS_EVERY = 4096, PIECE = 65536 };
enum {
    SAVED_FETCHED = 1,
    SAVED_STALE = 2,
    SAVED_LEASED = 4,
    SAVED_STAMPED = 8,
    SAVED_COMPRESSED = 16,
    SAVED_ON_FLASH = 32,    /* the value's location, of 8 bytes, stands in its place */
    SAVED_FLASH_FILES = 64, /* not an entry: its value is what flash_seal gave */
};

/* These are the file's own layouts; item.c makes sure that the machine is little-endian. Times are
 * milliseconds after the save, and so negative for the past. */
struct __attribute__((packed)) header {
    char magic[sizeof MAGIC - 1];
    uint32_t version;
    char boot_id[SNAPSHOT_BOOT_ID];
    int64_t monotonic, wall;
    int64_t flush_at;
    uint64_t cas_ceiling;
};

/* The key and the value follow. One with no key ends the records. */
struct __attribute__((packed)) record {
    uint8_t key_length, marks;
    uint32_t value_length, flags;
    uint64_t cas;
    int64_t deadline, cutoff, written, accessed;
};

/* Follows a record that has SAVED_STAMPED, and is followed by the tags' hashes. */
struct __attribute__((packed)) stamp_record {
    int64_t began;
    uint16_t tag_count;
};

/* Follows the key of a record that has SAVED_COMPRESSED, whose value is then a frame
 * (codec/frame.h). The first record to use a dictionary has that dictionary's content after this.
 */
struct __attribute__((packed)) compression_record {
    uint16_t dictionary;
    uint32_t plain_length, content_length;
};

/* The stream, with a checksum of all that has passed. */
struct channel {
    XXH3_state_t checksum;
    struct snapshot *snapshot;
    struct catalog *catalog;
    FILE *stream;
    struct error *error;
    int64_t saved_at; /* on today's clock */
    uint32_t version;
    struct text flash_files; /* their description, to be written */
    bool writing_stubs;
    struct tag_set tags;
    bool has_dictionary[DICTIONARY_NUMBERS]; /* it has been written, or restored with a reference */
    bool trimmed[CACHES_MAX + 1];            /* by store */
    char piece[PIECE];
};

static struct channel *open_channel(struct snapshot *snapshot, struct catalog *catalog,
                                    FILE *stream, struct error *error) {
    struct channel *channel = aligned_alloc(_Alignof(struct channel), sizeof *channel);
    if (!channel) {
        error_set(error, "out of memory");
        return NULL;
    }
    *channel = (struct channel){.snapshot = snapshot,
                                .catalog = catalog,
                                .stream = stream,
                                .error = error,
                                .saved_at = snapshot->now};
    XXH3_64bits_reset(&channel->checksum);
    return channel;
}

static void count(struct snapshot *snapshot, uint64_t *counter) {
    ++*counter;
    if (snapshot->progress &&
        (snapshot->kept + snapshot->expired + snapshot->without_room + snapshot->gone_from_flash) %
                PROGRESS_EVERY ==
            0)
        snapshot->progress(snapshot);
}

static bool put(struct channel *channel, const void *data, size_t length) {
    XXH3_64bits_update(&channel->checksum, data, length);
    return fwrite(data, 1, length, channel->stream) == length ||
           error_set(channel->error, "%s", strerror(errno));
}

static int64_t to_saved(const struct channel *channel, int64_t moment, int64_t none) {
    return moment == none ? NO_TIME : moment - channel->saved_at;
}

static bool write_stamp(struct channel *channel, const struct entry *entry) {
    struct stamp_record record = {stamp_moment(entry->stamp) - channel->saved_at,
                                  (uint16_t)tags_count(entry->tags)};
    return put(channel, &record, sizeof record) &&
           put(channel, entry->tags.data, entry->tags.length);
}

static bool write_compression(struct channel *channel, const struct value *value) {
    if (value->dictionary == VALUE_PLAIN)
        return true;
    struct text content = dictionary_content(value->dictionary);
    if (channel->has_dictionary[value->dictionary])
        content.length = 0;
    channel->has_dictionary[value->dictionary] = true;
    struct compression_record record = {value->dictionary, value->length, (uint32_t)content.length};
    return put(channel, &record, sizeof record) && put(channel, content.data, content.length);
}

static bool write_value(struct channel *channel, const struct value *value) {
    return value->on_flash ? put(channel, &value->location, sizeof value->location)
                           : put(channel, value->stored.data, value->stored.length);
}

static bool write_entry(void *context, const struct entry *entry) {
    struct channel *channel = context;
    if (entry->owner || entry->marks & ENTRY_ABSENT || entry_end(entry) <= channel->saved_at ||
        entry->value.on_flash != channel->writing_stubs)
        return true;
    struct record record = {
        .key_length = (uint8_t)entry->key.length,
        .marks =
            (uint8_t)((entry->fetched ? SAVED_FETCHED : 0) | (entry->stamp ? SAVED_STAMPED : 0) |
                      (entry->value.dictionary != VALUE_PLAIN ? SAVED_COMPRESSED : 0) |
                      (entry->value.on_flash ? SAVED_ON_FLASH : 0) |
                      (entry->marks & ENTRY_STALE ? SAVED_STALE : 0) |
                      (entry->marks & ENTRY_LEASED ? SAVED_LEASED : 0)),
        .value_length = (uint32_t)entry->value.stored.length,
        .flags = entry->flags,
        .cas = entry->cas,
        .deadline = to_saved(channel, entry->deadline, CLOCK_NEVER),
        .cutoff = to_saved(channel, entry->cutoff, 0),
        .written = to_saved(channel, entry->written, 0),
        .accessed = entry->accessed - channel->saved_at,
    };
    count(channel->snapshot, &channel->snapshot->kept);
    return put(channel, &record, sizeof record) && (!entry->stamp || write_stamp(channel, entry)) &&
           put(channel, entry->key.data, entry->key.length) &&
           write_compression(channel, &entry->value) && write_value(channel, &entry->value);
}

static bool write_entries(struct channel *channel, bool stubs) {
    const struct catalog *catalog = channel->catalog;
    channel->writing_stubs = stubs;
    for (unsigned heat = 0; heat < STORE_HEATS; heat++)
        for (size_t i = 0; i < catalog->store_count; i++)
            if (!store_each_by_heat(catalog->stores[i].store, heat, channel->snapshot->now,
                                    write_entry, channel))
                return false;
    return true;
}

/* Stubs come before other entries, so that they are restored however little memory there is, and
 * before anything is written to the files. */
static bool write_flash(struct channel *channel) {
    struct text files = channel->flash_files;
    struct record record = {
        .key_length = 1, .marks = SAVED_FLASH_FILES, .value_length = (uint32_t)files.length};
    return put(channel, &record, sizeof record) && put(channel, "-", 1) &&
           put(channel, files.data, files.length) && write_entries(channel, true);
}

static bool write_all(struct channel *channel) {
    const struct snapshot *snapshot = channel->snapshot;
    const struct catalog *catalog = channel->catalog;
    struct header header = {.version = SNAPSHOT_VERSION,
                            .monotonic = snapshot->now,
                            .wall = snapshot->wall,
                            .flush_at = to_saved(channel, snapshot->flush_at, CLOCK_NEVER)};
    memcpy(header.magic, MAGIC, sizeof header.magic);
    memcpy(header.boot_id, snapshot->boot_id, SNAPSHOT_BOOT_ID);
    for (size_t i = 0; i < catalog->store_count; i++)
        header.cas_ceiling =
            max_u64(header.cas_ceiling, store_cas_ceiling(catalog->stores[i].store));
    if (!put(channel, &header, sizeof header))
        return false;
    if ((catalog->flash && !write_flash(channel)) || !write_entries(channel, false))
        return false;
    if (!put(channel, &(struct record){0}, sizeof(struct record)))
        return false;
    uint64_t checksum = XXH3_64bits_digest(&channel->checksum);
    return put(channel, &checksum, sizeof checksum);
}

bool snapshot_write(struct snapshot *snapshot, struct catalog *catalog, FILE *stream,
                    struct error *error) {
    struct channel *channel = open_channel(snapshot, catalog, stream, error);
    char *description = NULL;
    if (channel && catalog->flash)
        channel->flash_files.data = description =
            flash_seal(catalog->flash->files, &channel->flash_files.length);
    epoch_enter();
    bool written = channel &&
                   (description || !catalog->flash || error_set(error, "out of memory")) &&
                   write_all(channel);
    epoch_leave();
    free(description);
    free(channel);
    return written;
}

static bool take(struct channel *channel, void *data, size_t length) {
    if (fread(data, 1, length, channel->stream) != length)
        return error_set(channel->error, "%s",
                         ferror(channel->stream) ? strerror(errno)
                                                 : "it is damaged: it ends too soon");
    XXH3_64bits_update(&channel->checksum, data, length);
    return true;
}

static bool skip(struct channel *channel, size_t length) {
    for (size_t piece; length; length -= piece)
        if (!take(channel, channel->piece, piece = min_u64(length, PIECE)))
            return false;
    return true;
}

/* Until the checksum has been seen, a number may be anything. */
static int64_t clamp_span(int64_t span) {
    return max_i64(min_i64(span, CLOCK_NEVER), -CLOCK_NEVER);
}

static int64_t from_saved(const struct channel *channel, int64_t saved, int64_t none) {
    return saved == NO_TIME ? none
                            : min_i64(channel->saved_at + clamp_span(saved), CLOCK_NEVER - 1);
}

/* Today's settings apply, but never lengthen the life that the entry had left. */
static void restore_lifetimes(const struct channel *channel, const struct cache *cache,
                              const struct record *record, struct entry *entry) {
    int64_t now = channel->snapshot->now;
    cache_set_lifetimes(cache, entry, now);
    entry->deadline = from_saved(channel, record->deadline, CLOCK_NEVER);
    entry->accessed = min_i64(from_saved(channel, record->accessed, now), now);
    entry->written = min_i64(max_i64(from_saved(channel, record->written, 0), 0), entry->written);
    if (record->cutoff == NO_TIME)
        return;
    int64_t cutoff = from_saved(channel, record->cutoff, 0);
    entry->cutoff = entry->cutoff ? min_i64(entry->cutoff, cutoff) : cutoff;
    /* A cutoff from before this boot cannot be stored, so the entry counts as expired. */
    if (cutoff <= 0)
        entry->deadline = 0;
}

static bool put_entry(struct cache *cache, struct entry *entry, int64_t now) {
    struct probe probe = store_probe(cache->store, entry->key);
    struct transaction transaction;
    store_begin(&transaction, &probe, now);
    bool stored = store_put(&transaction, entry, PUT_RESTORE);
    store_end(&transaction);
    return stored;
}

/* An index grows in steps, and may have ended up larger than it was before the save. */
static bool store_entry(struct channel *channel, struct cache *cache, struct entry *entry) {
    int64_t now = channel->snapshot->now;
    if (put_entry(cache, entry, now))
        return true;
    size_t number = 0;
    while (channel->catalog->stores[number].store != cache->store)
        number++;
    if (channel->trimmed[number])
        return false;
    channel->trimmed[number] = true;
    store_trim_indexes(cache->store, now);
    return put_entry(cache, entry, now);
}

static bool read_stamp(struct channel *channel, uint64_t *stamp) {
    struct stamp_record record;
    if (!take(channel, &record, sizeof record))
        return false;
    if (record.tag_count > TAGS_MAX)
        return error_set(channel->error, "it is damaged: a record has more tags than any can");
    int64_t now = channel->snapshot->now;
    int64_t began = min_i64(from_saved(channel, record.began, now), now);
    /* A moment before this boot cannot be stored, so it becomes the earliest that can. */
    *stamp = began > 0 ? (uint64_t)began << STAMP_SHIFT : 1;
    channel->tags.count = record.tag_count;
    return take(channel, channel->tags.hashes, tag_set_packed(&channel->tags).length);
}

/* A dictionary that cannot be restored, as in a build without libzstd, only loses its entries. */
static bool read_compression(struct channel *channel, const struct cache *cache,
                             struct value *value) {
    _Static_assert(DICTIONARY_SIZE_MOST <= PIECE, "a dictionary is read in one piece");
    struct compression_record record;
    if (!take(channel, &record, sizeof record))
        return false;
    if (record.dictionary == VALUE_PLAIN || record.dictionary >= DICTIONARY_NUMBERS ||
        record.plain_length > CODEC_VALUE_MOST || record.content_length > DICTIONARY_SIZE_MOST)
        return error_set(channel->error, "it is damaged: a record is compressed as none can be");
    value->dictionary = record.dictionary;
    value->length = record.plain_length;
    struct text content = {channel->piece, record.content_length};
    if (!take(channel, channel->piece, content.length))
        return false;
    if (content.length && dictionary_restore(record.dictionary, content, cache->id))
        channel->has_dictionary[record.dictionary] = true;
    else if (content.length)
        log_line(LOG_ALWAYS,
                 "snapshot: leaving out the entries of dictionary %u: it is damaged, "
                 "memory is short, or this larder was built without libzstd",
                 record.dictionary);
    return true;
}

static bool read_flash_files(struct channel *channel, const struct record *record) {
    const struct flash_tier *tier = channel->catalog->flash;
    char *description = tier && record->value_length <= FLASH_FILES_RECORD_MOST
                            ? malloc(record->value_length + 1)
                            : NULL;
    if (!description)
        return skip(channel, record->value_length);
    bool complete = take(channel, description, record->value_length);
    if (complete)
        flash_resume(tier->files, (struct text){description, record->value_length});
    free(description);
    return complete;
}

static bool read_stub(struct channel *channel, struct cache *cache, struct entry *entry,
                      bool expired, bool usable) {
    struct snapshot *snapshot = channel->snapshot;
    const struct flash_tier *tier = channel->catalog->flash;
    struct value *value = &entry->value;
    value->on_flash = true;
    value->stored.data = NULL;
    if (!take(channel, &value->location, sizeof value->location))
        return false;
    if (expired)
        count(snapshot, &snapshot->expired);
    else if (!tier || !cache->config->flash ||
             !flash_has(tier->files, value->location, entry->key.length, value->stored.length))
        count(snapshot, &snapshot->gone_from_flash);
    else
        count(snapshot, usable && store_entry(channel, cache, entry) ? &snapshot->kept
                                                                     : &snapshot->without_room);
    return true;
}

/* Values that were in memory go to flash if they no longer fit. */
static void make_room(const struct channel *channel, const struct cache *cache) {
    if (!channel->catalog->flash)
        return;
    epoch_leave();
    flash_mover_make_room(channel->catalog, cache->store, channel->snapshot->now);
    epoch_enter();
}

static bool read_entry(struct channel *channel, const struct record *record) {
    struct snapshot *snapshot = channel->snapshot;
    char key[KEY_MAX];
    if (record->key_length > KEY_MAX || record->value_length > VALUE_MAX)
        return error_set(channel->error, "it is damaged: a record is longer than any can be");
    uint64_t stamp = 0;
    channel->tags.count = 0;
    if (channel->version >= 2 && record->marks & SAVED_STAMPED && !read_stamp(channel, &stamp))
        return false;
    if (!take(channel, key, record->key_length))
        return false;
    if (channel->version >= 2 && record->marks & SAVED_FLASH_FILES)
        return read_flash_files(channel, record);
    struct entry entry = {
        .key = {key, record->key_length},
        .value = value_plain((struct text){channel->piece, record->value_length}, NULL),
        .cas = record->cas,
        .flags = record->flags,
        .stamp = stamp,
        .tags = tag_set_packed(&channel->tags),
        .fetched = record->marks & SAVED_FETCHED,
        .marks = (record->marks & SAVED_STALE ? ENTRY_STALE : 0) |
                 (record->marks & SAVED_LEASED ? ENTRY_LEASED : 0),
    };
    struct cache *cache = catalog_route(channel->catalog, entry.key);
    if (channel->version >= 2 && record->marks & SAVED_COMPRESSED &&
        !read_compression(channel, cache, &entry.value))
        return false;
    bool readable =
        entry.value.dictionary == VALUE_PLAIN || channel->has_dictionary[entry.value.dictionary];
    restore_lifetimes(channel, cache, record, &entry);
    bool expired = entry.deadline <= 0 || entry_end(&entry) <= snapshot->now;
    bool usable = readable && cache_fits(channel->catalog->config, entry.key.length,
                                         entry.value.length, entry.flags);
    if (channel->version >= 2 && record->marks & SAVED_ON_FLASH)
        return read_stub(channel, cache, &entry, expired, usable);
    make_room(channel, cache);
    if (expired || !usable ||
        (value_place(&entry.value) == VALUE_IN_BLOB &&
         !(entry.value.blob = blob_create(record->value_length, NULL)))) {
        count(snapshot, expired ? &snapshot->expired : &snapshot->without_room);
        return skip(channel, record->value_length);
    }
    char *value = entry.value.blob ? entry.value.blob->data : channel->piece;
    entry.value.stored.data = value;
    bool complete = take(channel, value, record->value_length);
    if (complete)
        count(snapshot,
              store_entry(channel, cache, &entry) ? &snapshot->kept : &snapshot->without_room);
    blob_release(entry.value.blob);
    return complete;
}

/* The monotonic clock runs on between two starts in one boot, and nobody can set it. */
static int64_t downtime(const struct snapshot *snapshot, const struct header *header) {
    bool same_boot =
        snapshot->boot_id[0] && memcmp(snapshot->boot_id, header->boot_id, SNAPSHOT_BOOT_ID) == 0;
    if (same_boot && header->monotonic > 0 && header->monotonic <= snapshot->now)
        return snapshot->now - header->monotonic;
    return header->wall < snapshot->wall ? clamp_span(snapshot->wall - max_i64(header->wall, 0))
                                         : 0;
}

static bool read_all(struct channel *channel, struct header *header) {
    size_t opening = offsetof(struct header, boot_id);
    if (!take(channel, header, opening))
        return false;
    if (memcmp(header->magic, MAGIC, sizeof header->magic) != 0)
        return error_set(channel->error, "it is not a larder snapshot");
    channel->version = header->version;
    if (header->version < 1 || header->version > SNAPSHOT_VERSION)
        return error_set(channel->error,
                         "it is in format %u, and this larder reads formats 1 to %d",
                         header->version, SNAPSHOT_VERSION);
    if (!take(channel, (char *)header + opening, sizeof *header - opening))
        return false;
    channel->saved_at -= downtime(channel->snapshot, header);
    for (struct record record = {0};; epoch_throttle()) {
        if (!take(channel, &record, sizeof record))
            return false;
        if (!record.key_length)
            break;
        if (!read_entry(channel, &record))
            return false;
    }
    uint64_t computed = XXH3_64bits_digest(&channel->checksum);
    uint64_t stored = 0;
    return take(channel, &stored, sizeof stored) &&
           ((stored == computed && fgetc(channel->stream) == EOF) ||
            error_set(channel->error, "it is damaged: its checksum does not match"));
}

bool snapshot_read(struct snapshot *snapshot, struct catalog *catalog, FILE *stream,
                   struct error *error) {
    struct channel *channel = open_channel(snapshot, catalog, stream, error);
    struct header header = {0};
    epoch_enter();
    bool intact = channel && read_all(channel, &header);
    for (unsigned number = 0; channel && number < DICTIONARY_NUMBERS; number++)
        if (channel->has_dictionary[number])
            dictionary_release((uint16_t)number);
    if (intact) {
        snapshot->flush_at = from_saved(channel, header.flush_at, CLOCK_NEVER);
        for (size_t i = 0; i < catalog->store_count; i++)
            store_raise_cas(catalog->stores[i].store, min_u64(header.cas_ceiling, INT64_MAX));
    } else {
        catalog_flush(catalog, snapshot->now);
    }
    epoch_leave();
    free(channel);
    return intact;
}
