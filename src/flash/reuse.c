#include "flash/reuse.h"

#include "flash/faults.h"
#include "flash/record.h"
#include "flash/regions.h"
#include "flash/writing.h"

#define CHUNK_SIZE (256 * KIB)
enum { FULL_FROM_PERCENT = 80, FULL_UNTIL_PERCENT = 50 };

/* The closed regions that could be written again. */
struct survey {
    struct region *oldest, *emptiest;
    uint64_t held, used;
    bool any_lost;
};

static uint64_t percent_held(const struct region *region) {
    return (uint64_t)region->held_bytes * 100 / max_u64(region->used, 1);
}

static void survey_region(struct survey *survey, struct region *region) {
    survey->any_lost |= !region->serial;
    if (!region->serial || region->pending)
        return;
    survey->held += region->held_bytes;
    survey->used += region->used;
    if (!survey->oldest || region->serial < survey->oldest->serial)
        survey->oldest = region;
    if (!survey->emptiest || percent_held(region) < percent_held(survey->emptiest))
        survey->emptiest = region;
}

static struct survey survey_files(const struct flash *flash) {
    struct survey survey = {0};
    EACH_FILE (file, flash)
        for (uint32_t i = 0; file_takes_writes(file) && i < file->usable_regions; i++)
            if (file->regions[i].state == REGION_CLOSED)
                survey_region(&survey, &file->regions[i]);
    return survey;
}

static void choose_region(struct flash *flash) {
    struct survey survey = survey_files(flash);
    /* A lost region becomes free when the owner has swept it. */
    if (survey.any_lost || !survey.oldest)
        return;
    uint64_t mark = flash->full ? FULL_UNTIL_PERCENT : FULL_FROM_PERCENT;
    flash->full = survey.held * 100 > survey.used * mark;
    flash->rescue_credit = min_u64(flash->rescue_credit, survey.used / BYTES_PER_RESCUED_BYTE);
    struct region *region = flash->full ? survey.oldest : survey.emptiest;
    uint64_t promised = min_u64(region->held_bytes, writing_room(flash));
    if (flash->full) {
        /* New records get an eighth at least, so that writers see progress. */
        promised = min_u64(min_u64(promised, flash->rescue_credit), flash->region_size / 8 * 7);
        flash_count(flash, FLASH_REGIONS_EVICTED, 1);
    }
    flash->reuse =
        (struct reuse){.region = region, .keeps_all = !flash->full, .promised = (uint32_t)promised};
}

static void drop_chunk(struct reuse *reuse) {
    job_destroy(reuse->chunk);
    reuse->chunk = NULL;
}

/* Reads from the next record on, and at least that many bytes. */
static void fetch_chunk(struct reuse *reuse, size_t least) {
    size_t length = min_u64(max_u64(least, CHUNK_SIZE), reuse->region->used - reuse->offset);
    drop_chunk(reuse);
    struct disk_job *job =
        job_create(reuse->region->file, JOB_READ, reuse->region, reuse->offset, length);
    if (!job)
        return;
    job->length = length;
    reuse->reading = true;
    job_start(job);
}

/* Whatever is still held in the region is then lost. */
static void stop_walking(struct reuse *reuse) {
    reuse->offset = reuse->region->used;
}

void reuse_take_chunk(struct flash *flash, struct disk_job *job) {
    struct reuse *reuse = &flash->reuse;
    if (job->region != reuse->region || !reuse->reading || job->offset != reuse->offset) {
        job_destroy(job);
        return;
    }
    reuse->reading = false;
    reuse->chunk = job;
    if (job->failure)
        stop_walking(reuse);
}

static void evict(struct flash *flash, const struct flash_record *record) {
    flash->owner.evict(flash->owner.context, record->key, record->location);
    flash_count(flash, FLASH_EVICTIONS, 1);
    flash_count(flash, FLASH_EVICTED_BYTES, record_size(record->key.length, record->value.length));
}

/* Returns false if the write buffers are busy. */
static bool rescue(struct flash *flash, const struct flash_record *record, const char *head) {
    enum flash_answer answer = FLASH_REFUSED;
    if (record_is_intact(head, record->key, record->value, regions_seed(flash, record->location)))
        answer = writing_rescue(flash, record);
    else
        fault_report(flash->reuse.region->file, FAULT_DAMAGED, 0);
    if (answer == FLASH_REFUSED)
        evict(flash, record);
    if (answer == FLASH_ADDED) {
        size_t size = record_size(record->key.length, record->value.length);
        flash->reuse.promised -= (uint32_t)size;
        flash->rescue_credit -= min_u64(size, flash->rescue_credit);
        flash_count(flash, FLASH_RESCUES, 1);
    }
    return answer != FLASH_BUSY;
}

/* What the chunk has of the next record and those after it. */
static struct text rest_of_chunk(const struct reuse *reuse) {
    const struct disk_job *chunk = reuse->chunk;
    if (!chunk || reuse->offset >= chunk->offset + chunk->length)
        return (struct text){"", 0};
    size_t skipped = reuse->offset - chunk->offset;
    return (struct text){chunk->data + skipped, chunk->length - skipped};
}

/* Deals with the next record. Returns false if it must wait for the disk. */
static bool walk_one(struct flash *flash) {
    struct reuse *reuse = &flash->reuse;
    struct text bytes = rest_of_chunk(reuse);
    size_t left = reuse->region->used - reuse->offset;
    if (bytes.length < min_u64(RECORD_HEAD_MOST, left)) {
        fetch_chunk(reuse, 0);
        return false;
    }
    struct flash_record record = {.location = regions_location(reuse->region, reuse->offset)};
    bool parsed = record_parse(bytes, &record.key, &record.value);
    size_t size = parsed ? record_size(record.key.length, record.value.length) : SIZE_MAX;
    if (size > left) {
        stop_walking(reuse);
        return true;
    }
    enum flash_interest interest = flash->owner.interest(flash->owner.context, record.key,
                                                         record.location, reuse->region->opened_at);
    bool deserves = interest == FLASH_READ || (interest == FLASH_UNREAD && reuse->keeps_all);
    if (deserves && size <= reuse->promised) {
        if (size > bytes.length) {
            fetch_chunk(reuse, size);
            return false;
        }
        if (!rescue(flash, &record, bytes.data))
            return false;
    } else if (interest != FLASH_UNWANTED) {
        evict(flash, &record);
    }
    reuse->offset += (uint32_t)size;
    return true;
}

/* Rescues in a file that hangs are not waited for. */
static bool any_rescue_pending(const struct flash *flash) {
    EACH_FILE (file, flash)
        LIST_EACH (node, &file->jobs)
            if (CONTAINER_OF(node, struct disk_job, link)->has_rescues && !file->hung)
                return true;
    return false;
}

static void end_reuse(struct flash *flash) {
    drop_chunk(&flash->reuse);
    flash->reuse = (struct reuse){0};
    flash->may_need_reuse = true;
}

/* Returns whether the region is done with. */
static bool empty_region(struct flash *flash) {
    struct reuse *reuse = &flash->reuse;
    struct region *region = reuse->region;
    if (!region->serial || region->file->hung)
        return true;
    while (!reuse->reading && reuse->offset < region->used && region->held_records)
        if (!walk_one(flash))
            return false;
    if (reuse->reading)
        return false;
    reuse->promised = 0;
    if (flash->filling && flash->filling->has_rescues)
        flash_flush(flash);
    if (any_rescue_pending(flash))
        return false;
    regions_lose(flash, region);
    return true;
}

bool reuse_step(struct flash *flash) {
    if (!flash->reuse.region && flash->may_need_reuse && !regions_next_free(flash))
        choose_region(flash);
    flash->may_need_reuse = false;
    if (!flash->reuse.region || !empty_region(flash))
        return false;
    end_reuse(flash);
    return true;
}
