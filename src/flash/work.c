/* flash_work: finishes the jobs that have ended, and decides what a failure means for a file. */
#include <errno.h>
#include <sys/eventfd.h>

#include "base/clock.h"
#include "flash/faults.h"
#include "flash/regions.h"
#include "flash/reuse.h"
#include "flash/writing.h"

enum {
    CHECK_MILLISECONDS = 1000,
    REST_MILLISECONDS = 5000,        /* after a failed write */
    GROW_AGAIN_MILLISECONDS = 60000, /* after the file system was full */
};

int flash_descriptor(const struct flash *flash) {
    return flash->descriptor;
}

void flash_look_again(struct flash *flash) {
    flash->may_need_reuse = true;
}

/* Makes the next record go to another region, if the open one is in this file. */
static void leave_file(struct flash *flash, const struct flash_file *file) {
    flash->may_need_reuse = true;
    if (!flash->open || flash->open->file != file)
        return;
    flash_flush(flash);
    regions_close_open(flash);
}

static void lose_from(struct flash *flash, struct flash_file *file, uint64_t position) {
    leave_file(flash, file);
    EACH_REGION (region, file)
        if (region->serial && regions_position(region, region->used) > position)
            regions_lose(flash, region);
}

static void note_failed_write(struct flash *flash, const struct disk_job *job) {
    struct flash_file *file = job->file;
    bool no_space =
        job->region && (job->failure == ENOSPC || job->failure == EDQUOT || job->failure == EFBIG);
    fault_report(file, no_space ? FAULT_NO_SPACE : FAULT_WRITE, job->failure);
    leave_file(flash, file);
    if (no_space) {
        uint64_t number = (uint64_t)(job->region - file->regions);
        file->usable_regions = (uint32_t)min_u64(file->usable_regions, number);
        file->grow_again_at = flash->now + GROW_AGAIN_MILLISECONDS;
    } else {
        file->resume_writes_at = flash->now + REST_MILLISECONDS;
    }
}

static void note_faults(struct flash *flash, const struct disk_job *job) {
    struct flash_file *file = job->file;
    if (file->removed)
        return;
    if (job->found_removed) {
        fault_report(file, FAULT_REMOVED, 0);
        file->removed = true;
        lose_from(flash, file, 0);
    } else if (job->size_found != UINT64_MAX) {
        fault_report(file, FAULT_SHORTENED, 0);
        lose_from(flash, file, job->size_found);
    }
    if (file->removed || !job->failure)
        return;
    if (job->kind == JOB_WRITE)
        note_failed_write(flash, job);
    else
        fault_report(file, FAULT_READ, job->failure);
}

/* Returns whether there was one. */
static bool finish_a_job(struct flash *flash, struct flash_file *file) {
    struct disk_job *job = job_take_ended(file);
    if (!job)
        return false;
    file->hung = false;
    note_faults(flash, job);
    /* Its region may have been waiting for it, to be freed or reused. */
    flash->may_need_reuse |= job->region != flash->open && !flash->reuse.region;
    if (job->kind == JOB_WRITE)
        writing_finish(flash, job);
    else if (job->kind == JOB_READ)
        reuse_take_chunk(flash, job);
    else
        job_destroy(job);
    return true;
}

static void watch_over(struct flash *flash, struct flash_file *file) {
    bool idle = list_empty(&file->jobs);
    if (!idle && !file->hung && clock_microseconds() - file->progress_us > flash->timeout * 1000) {
        fault_report(file, FAULT_HUNG, 0);
        file->hung = true;
        flash->writes_undone++;
        leave_file(flash, file);
    }
    if (file->resume_writes_at && flash->now >= file->resume_writes_at)
        file->resume_writes_at = 0;
    if (flash->now >= file->grow_again_at)
        file->usable_regions = file->region_count;
    if (flash->now < file->check_at)
        return;
    file->check_at = flash->now + CHECK_MILLISECONDS;
    flash->may_need_reuse = true;
    struct disk_job *job = idle && !file->removed ? job_create(file, JOB_CHECK, NULL, 0, 0) : NULL;
    if (job)
        job_start(job);
}

bool flash_work(struct flash *flash, int64_t now) {
    eventfd_t count;
    eventfd_read(flash->descriptor, &count);
    if (!flash->begun || flash->sealed)
        return false;
    flash->now = now;
    bool more = false;
    EACH_FILE (file, flash) {
        more |= finish_a_job(flash, file);
        watch_over(flash, file);
    }
    return reuse_step(flash) || more;
}
