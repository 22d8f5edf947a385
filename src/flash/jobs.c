#include "flash/jobs.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "flash/regions.h"
#include "memory/allocator.h"
#include "memory/heap.h"
#include "memory/reserve.h"

int disk_write(int descriptor, const char *data, size_t length, uint64_t position) {
    for (size_t done = 0; done < length;) {
        ssize_t count = pwrite(descriptor, data + done, length - done, (off_t)(position + done));
        if (count > 0)
            done += (size_t)count;
        else if (count == 0 || errno != EINTR)
            return count ? errno : EIO;
    }
    return 0;
}

int disk_read(int descriptor, char *data, size_t length, uint64_t position) {
    for (size_t done = 0; done < length;) {
        ssize_t count = pread(descriptor, data + done, length - done, (off_t)(position + done));
        if (count > 0)
            done += (size_t)count;
        else if (count == 0 || errno != EINTR)
            return count ? errno : ENODATA;
    }
    return 0;
}

/* A removed file is emptied, which gives its space back. A shortened one gets its size again. */
static int check_file(struct disk_job *job) {
    const struct flash_file *file = job->file;
    struct stat status;
    if (fstat(file->descriptor, &status) != 0)
        return errno;
    job->found_removed = status.st_nlink == 0;
    if (job->found_removed)
        return ftruncate(file->descriptor, 0) == 0 ? ENOENT : errno;
    if ((uint64_t)status.st_size >= file->size)
        return 0;
    job->size_found = (uint64_t)status.st_size;
    return ftruncate(file->descriptor, (off_t)file->size) == 0 ? 0 : errno;
}

static void run(struct disk_task *task) {
    struct disk_job *job = CONTAINER_OF(task, struct disk_job, task);
    const struct flash_file *file = job->file;
    uint64_t position = job->region ? regions_position(job->region, job->offset) : 0;
    job->failure = check_file(job);
    if (!job->failure && job->kind == JOB_WRITE)
        job->failure = disk_write(file->descriptor, job->data, job->length, position);
    else if (!job->failure && job->kind == JOB_READ)
        job->failure = disk_read(file->descriptor, job->data, job->length, position);
    job->ended = true;
    flash_wake(file->flash);
}

void flash_wake(const struct flash *flash) {
    eventfd_write(flash->descriptor, 1);
}

static size_t footprint_of(const struct disk_job *job) {
    return sizeof *job + (job->capacity ? heap_footprint(job->capacity) : 0);
}

struct disk_job *job_create(struct flash_file *file, enum job_kind kind, struct region *region,
                            uint32_t offset, size_t capacity) {
    struct disk_job *job = calloc(1, sizeof *job);
    allocator_note_growth(capacity);
    if (!job || (capacity && !(job->data = heap_allocate(capacity)))) {
        free(job);
        return NULL;
    }
    job->task.run = run;
    job->kind = kind;
    job->file = file;
    job->region = region;
    job->offset = offset;
    job->capacity = capacity;
    job->size_found = UINT64_MAX;
    if (region)
        region->pending++;
    if (kind == JOB_WRITE)
        flash_count(file->flash, FLASH_BUFFER_BYTES, capacity);
    reserve_charge_standing(footprint_of(job));
    return job;
}

void job_start(struct disk_job *job) {
    struct flash_file *file = job->file;
    if (list_empty(&file->jobs))
        file->progress_us = clock_microseconds();
    list_append(&file->jobs, &job->link);
    disk_threads_give(file->job_thread, &job->task);
}

struct disk_job *job_take_ended(struct flash_file *file) {
    if (list_empty(&file->jobs) || !CONTAINER_OF(file->jobs.next, struct disk_job, link)->ended)
        return NULL;
    file->progress_us = clock_microseconds();
    return CONTAINER_OF(list_pop(&file->jobs), struct disk_job, link);
}

void job_destroy(struct disk_job *job) {
    if (!job)
        return;
    if (job->region)
        job->region->pending--;
    if (job->kind == JOB_WRITE)
        flash_count(job->file->flash, FLASH_BUFFER_BYTES, -job->capacity);
    reserve_release_standing(footprint_of(job));
    if (job->data)
        heap_free(job->data);
    free(job);
}
