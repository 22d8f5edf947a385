#include "flash/writing.h"

#include "flash/record.h"
#include "flash/regions.h"

#define BUFFER_SIZE (256 * KIB)

size_t flash_longest_value(const struct flash *flash) {
    return flash->region_size - RECORD_HEAD_MOST;
}

bool flash_is_working(const struct flash *flash) {
    EACH_FILE (file, flash)
        if (file_takes_writes(file) && file->usable_regions)
            return flash->begun && !flash->sealed;
    return false;
}

/* The buffers of a file that hangs are left out, so that the other files can go on. */
size_t flash_pending_bytes(const struct flash *flash) {
    size_t bytes = flash->filling ? flash->filling->length : 0;
    EACH_FILE (file, flash) {
        LIST_EACH (node, &file->jobs) {
            const struct disk_job *job = CONTAINER_OF(node, struct disk_job, link);
            bytes += job->record_count && !file->hung ? job->length : 0;
        }
    }
    return bytes;
}

void flash_flush(struct flash *flash) {
    if (flash->filling)
        job_start(flash->filling);
    flash->filling = NULL;
}

uint32_t writing_room(const struct flash *flash) {
    return flash->open ? flash->region_size - flash->open->used : 0;
}

static bool open_next_region(struct flash *flash) {
    struct region *next = regions_next_free(flash);
    flash_flush(flash);
    if (next) {
        regions_open(flash, next);
    } else if (flash->open && !flash->reuse.region) {
        /* After a failure, this may be the only region that is left to reuse. */
        regions_close_open(flash);
        flash->may_need_reuse = true;
        flash_wake(flash);
    }
    return next != NULL;
}

static bool has_buffer_for(const struct flash *flash, size_t size) {
    const struct disk_job *job = flash->filling;
    return job && size <= job->capacity - job->length && job->record_count < JOB_RECORDS_MOST;
}

static bool begin_buffer(struct flash *flash, size_t size) {
    flash_flush(flash);
    size_t usual = min_u64(BUFFER_SIZE, flash->buffer_limit / 4);
    /* A buffer for large records holds only one, so as to waste no memory. */
    size_t capacity = size > usual / 4 ? size : usual;
    size_t pending = flash_pending_bytes(flash);
    if (pending && pending + capacity > flash->buffer_limit)
        return false;
    flash->filling =
        job_create(flash->open->file, JOB_WRITE, flash->open, flash->open->used, capacity);
    return flash->filling != NULL;
}

/* The open region must have room. */
static enum flash_answer append(struct flash *flash, struct text key, struct text value,
                                uint64_t origin) {
    size_t size = record_size(key.length, value.length);
    if (!has_buffer_for(flash, size) && !begin_buffer(flash, size))
        return FLASH_BUSY;
    struct disk_job *job = flash->filling;
    uint64_t location = regions_location(flash->open, flash->open->used);
    record_write(job->data + job->length, key, value, regions_seed(flash, location));
    job->length += size;
    job->origins[job->record_count++] = origin;
    flash->open->used += (uint32_t)size;
    job->has_rescues |= origin != FLASH_NOWHERE;
    return FLASH_ADDED;
}

enum flash_answer flash_add(struct flash *flash, struct text key, struct text value) {
    if (value.length > flash_longest_value(flash) || !flash_is_working(flash))
        return FLASH_REFUSED;
    size_t size = record_size(key.length, value.length);
    if (size + flash->reuse.promised > writing_room(flash) &&
        (flash->reuse.promised || !open_next_region(flash))) {
        flash_flush(flash);
        return FLASH_BUSY;
    }
    /* The region just opened may be the last free one. Reuse must set aside room for its rescues
     * before new records go in. */
    if (flash->may_need_reuse) {
        flash_wake(flash);
        return FLASH_BUSY;
    }
    enum flash_answer answer = append(flash, key, value, FLASH_NOWHERE);
    if (answer == FLASH_ADDED)
        flash->rescue_credit += size / BYTES_PER_RESCUED_BYTE;
    return answer;
}

enum flash_answer writing_rescue(struct flash *flash, const struct flash_record *record) {
    if (record_size(record->key.length, record->value.length) > writing_room(flash))
        return FLASH_REFUSED;
    return append(flash, record->key, record->value, record->location);
}

static void tell_owner(struct flash *flash, const struct disk_job *job) {
    size_t at = 0;
    for (size_t i = 0; i < job->record_count; i++) {
        struct flash_record record = {
            .location = regions_location(job->region, job->offset + (uint32_t)at)};
        INVARIANT(record_parse((struct text){job->data + at, job->length - at}, &record.key,
                               &record.value));
        flash->owner.written(flash->owner.context, &record, job->origins[i]);
        at += record_size(record.key.length, record.value.length);
    }
}

void writing_finish(struct flash *flash, struct disk_job *job) {
    if (!job->failure && job->region && job->region->serial) {
        tell_owner(flash, job);
        flash_count(flash, FLASH_WRITES, job->record_count);
        flash_count(flash, FLASH_WRITTEN_BYTES, job->length);
    } else {
        flash->writes_undone++;
    }
    job_destroy(job);
}

uint64_t flash_writes_undone(const struct flash *flash) {
    return flash->writes_undone;
}
