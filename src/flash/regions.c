#include "flash/regions.h"

#include "base/hash.h"
#include "flash/record.h"

enum { REGION_SHIFT = 28, FILE_SHIFT = 45, SERIAL_SHIFT = 51 };
enum { REGION_MASK = REGIONS_MOST - 1, FILE_MASK = FLASH_FILES_MOST - 1 };
enum { FREE_WHILE_FULL_MOST = 2 };

static uint64_t serial_bits(uint64_t serial) {
    return serial << SERIAL_SHIFT | (uint64_t)1 << 63;
}

uint64_t regions_location(const struct region *region, uint32_t offset) {
    const struct flash_file *file = region->file;
    return serial_bits(region->serial) | (uint64_t)(file - file->flash->files) << FILE_SHIFT |
           (uint64_t)(region - file->regions) << REGION_SHIFT | offset;
}

struct region *regions_find(const struct flash *flash, uint64_t location) {
    size_t file = location >> FILE_SHIFT & FILE_MASK;
    size_t region = location >> REGION_SHIFT & REGION_MASK;
    if (file >= flash->file_count || region >= flash->files[file].region_count)
        return NULL;
    return &flash->files[file].regions[region];
}

uint32_t regions_offset(uint64_t location) {
    return (uint32_t)location & (REGION_SIZE_MOST - 1);
}

uint64_t regions_position(const struct region *region, uint32_t offset) {
    const struct flash_file *file = region->file;
    uint64_t number = (uint64_t)(region - file->regions);
    return FILE_HEADER_SIZE + number * file->flash->region_size + offset;
}

uint64_t regions_seed(const struct flash *flash, uint64_t location) {
    const struct region *region = regions_find(flash, location);
    uint64_t serial = region ? region->serial : 0;
    if (!serial || (serial_bits(serial) ^ location) >> SERIAL_SHIFT)
        return 0;
    return (hash_remix(flash->salt + serial) + location) << 1 | 1;
}

bool flash_has(const struct flash *flash, uint64_t location, size_t key_length, size_t length) {
    return regions_seed(flash, location) &&
           regions_offset(location) + record_size(key_length, length) <=
               regions_find(flash, location)->used;
}

void flash_hold(struct flash *flash, uint64_t location, size_t key_length, size_t length) {
    struct region *region = regions_find(flash, location);
    region->held_records++;
    region->held_bytes += (uint32_t)record_size(key_length, length);
}

void flash_release(struct flash *flash, uint64_t location, size_t key_length, size_t length) {
    struct region *region = regions_find(flash, location);
    region->held_bytes -= (uint32_t)record_size(key_length, length);
    region->held_records--;
}

static void free_if_empty(struct flash *flash, struct region *region) {
    if (region->state != REGION_CLOSED || region->held_records || region->pending ||
        region == flash->reuse.region)
        return;
    region->serial = 0;
    region->used = 0;
    region->state = REGION_FREE;
    flash_count(flash, FLASH_REGIONS_FREED, 1);
}

/* Takes the region nearest the start of a file, so that the files grow evenly, and no further than
 * they must. */
struct region *regions_next_free(struct flash *flash) {
    struct region *next = NULL;
    size_t count = 0;
    EACH_FILE (file, flash) {
        EACH_REGION (region, file) {
            free_if_empty(flash, region);
            ptrdiff_t number = region - file->regions;
            bool usable = file_takes_writes(file) && number < file->usable_regions;
            if (region->state != REGION_FREE || !usable)
                continue;
            count++;
            if (!next || number < next - next->file->regions)
                next = region;
        }
    }
    flash->free_regions = count;
    if (count > FREE_WHILE_FULL_MOST)
        flash->full = false;
    return next;
}

bool flash_has_spare_regions(const struct flash *flash) {
    return flash->free_regions > 1;
}

void regions_open(struct flash *flash, struct region *region) {
    regions_close_open(flash);
    region->state = REGION_OPEN;
    region->serial = ++flash->last_serial;
    region->opened_at = flash->now;
    flash->open = region;
    flash->may_need_reuse = true;
    flash_count(flash, FLASH_REGIONS_OPENED, 1);
}

void regions_close_open(struct flash *flash) {
    if (flash->open)
        flash->open->state = REGION_CLOSED;
    flash->open = NULL;
}

void regions_lose(struct flash *flash, struct region *region) {
    if (region == flash->open)
        regions_close_open(flash);
    region->serial = 0;
    if (region->held_records)
        flash->owner.sweep(flash->owner.context);
}

static void add_file(const struct flash_file *file, uint64_t *values) {
    values[FLASH_LIMIT_BYTES] += file->size;
    values[FLASH_FILES_FAILING] +=
        !file_takes_writes(file) || file->hung_reads || file->usable_regions < file->region_count;
    EACH_REGION (region, file) {
        uint32_t held = region->held_bytes;
        uint32_t used = region->used;
        values[FLASH_BYTES] += held;
        values[FLASH_ITEMS] += region->held_records;
        values[FLASH_DEAD_BYTES] += used - min_u64(held, used);
        values[region->state == REGION_FREE ? FLASH_REGIONS_FREE : FLASH_REGIONS_USED]++;
    }
}

void flash_get_figures(const struct flash *flash, struct flash_figures *figures) {
    for (size_t i = 0; i < FLASH_FIGURE_COUNT; i++)
        figures->values[i] = LOAD_RELAXED(&flash->figures[i]);
    for (size_t i = 0; i < FLASH_READ_TIME_BUCKETS; i++)
        figures->read_times[i] = LOAD_RELAXED(&flash->read_times[i]);
    EACH_FILE (file, flash)
        add_file(file, figures->values);
}
