#include "flash/identity.h"

#include <endian.h>
#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "flash/jobs.h"
#include "flash/regions.h"

static const char magic[16] = "larder flash 1\n";
enum { NUMBER = sizeof(uint64_t), HEADER_LENGTH = sizeof magic + NUMBER };
/* The numbers of a description: these, then for each file its seal and count of regions, and for
 * each of those its serial and the bytes used. */
enum { OPENING_NUMBERS = 4 };
enum { SEAL_PATIENCE_MICROSECONDS = 5000000 };

static char *put_number(char *out, uint64_t number) {
    number = htole64(number);
    return mempcpy(out, &number, NUMBER);
}

/* 0 if there is none left. */
static uint64_t take_number(struct text *rest) {
    uint64_t number = 0;
    if (rest->length >= NUMBER) {
        memcpy(&number, rest->data, NUMBER);
        *rest = (struct text){rest->data + NUMBER, rest->length - NUMBER};
    }
    return le64toh(number);
}

static void put_header(char *out, uint64_t seal) {
    put_number(mempcpy(out, magic, sizeof magic), seal);
}

uint64_t identity_read_seal(const struct flash_file *file) {
    char header[HEADER_LENGTH];
    if (disk_read(file->descriptor, header, sizeof header, 0) != 0 ||
        memcmp(header, magic, sizeof magic) != 0)
        return 0;
    return take_number(&(struct text){header + sizeof magic, NUMBER});
}

static void resume_region(struct flash *flash, struct region *region, struct text *rest) {
    uint64_t serial = take_number(rest);
    uint64_t used = take_number(rest);
    if (!serial || serial > flash->last_serial || used > flash->region_size ||
        regions_position(region, (uint32_t)used) > region->file->size_at_open)
        return;
    region->serial = serial;
    region->used = (uint32_t)used;
    region->state = REGION_CLOSED;
    region->opened_at = flash->now;
    if (serial == flash->last_serial && !flash->open) {
        region->state = REGION_OPEN;
        flash->open = region;
    }
}

/* Returns why the file's records cannot be kept, or NULL. */
static const char *resume_file(struct flash *flash, struct flash_file *file, struct text *rest) {
    uint64_t seal = take_number(rest);
    uint64_t count = take_number(rest);
    size_t length = min_u64(count, rest->length / NUMBER / 2) * NUMBER * 2;
    struct text regions = {rest->data, length};
    *rest = (struct text){rest->data + length, rest->length - length};
    if (!seal || seal != file->seal)
        return "does not belong to the snapshot";
    if (count != file->region_count)
        return "has another size than when the snapshot was saved";
    EACH_REGION (region, file)
        resume_region(flash, region, &regions);
    file->resumed = true;
    return NULL;
}

void flash_resume(struct flash *flash, struct text description) {
    if (flash->begun || flash->last_serial)
        return;
    uint64_t salt = take_number(&description);
    uint64_t last_serial = take_number(&description);
    uint64_t region_size = take_number(&description);
    uint64_t file_count = take_number(&description);
    if (region_size != flash->region_size || last_serial > INT64_MAX) {
        log_line(LOG_ALWAYS, "the flash files have other sizes than when the snapshot was saved; "
                             "their values are dropped");
        return;
    }
    flash->salt = salt;
    flash->last_serial = last_serial;
    for (size_t i = 0; i < min_u64(file_count, flash->file_count); i++) {
        const char *objection = resume_file(flash, &flash->files[i], &description);
        if (objection)
            log_line(LOG_ALWAYS, "the flash file %s %s; its values are dropped",
                     flash->files[i].path, objection);
    }
}

static int begin_file(const struct flash_file *file) {
    char header[HEADER_LENGTH];
    put_header(header, 0);
    if ((!file->resumed && ftruncate(file->descriptor, 0) != 0) ||
        ftruncate(file->descriptor, (off_t)file->size) != 0)
        return errno;
    return disk_write(file->descriptor, header, sizeof header, 0);
}

bool flash_begin(struct flash *flash, struct error *error) {
    if (flash->begun)
        return true;
    EACH_FILE (file, flash) {
        int failure = begin_file(file);
        if (failure)
            return error_set(error, "cannot write the flash file %s: %s", file->path,
                             strerror(failure));
    }
    flash->begun = true;
    return true;
}

/* The file's own thread writes the header, in case the disk hangs. Returns the seal, or 0. */
static uint64_t seal_file(struct flash_file *file) {
    uint64_t seal = 0;
    if (file->removed || file->hung || getrandom(&seal, sizeof seal, 0) != sizeof seal)
        return 0;
    struct disk_job *job = job_create(file, JOB_WRITE, NULL, 0, FILE_HEADER_SIZE);
    if (!job)
        return 0;
    put_header(job->data, seal);
    job->length = HEADER_LENGTH;
    job_start(job);
    int64_t until = clock_microseconds() + SEAL_PATIENCE_MICROSECONDS;
    while (!job->ended && clock_microseconds() < until)
        poll(NULL, 0, 1);
    return job->ended && !job->failure ? seal : 0;
}

char *flash_seal(struct flash *flash, size_t *length) {
    flash_flush(flash);
    flash->sealed = true;
    *length = OPENING_NUMBERS * NUMBER;
    EACH_FILE (file, flash)
        *length += (1 + (size_t)file->region_count) * 2 * NUMBER;
    char *description = malloc(*length);
    if (!description)
        return NULL;
    char *at = put_number(description, flash->salt);
    at = put_number(at, flash->last_serial);
    at = put_number(at, flash->region_size);
    at = put_number(at, flash->file_count);
    EACH_FILE (file, flash) {
        uint64_t seal = seal_file(file);
        if (!seal)
            log_line(LOG_ALWAYS, "cannot seal the flash file %s; the next start drops its values",
                     file->path);
        at = put_number(at, seal);
        at = put_number(at, file->region_count);
        EACH_REGION (region, file) {
            at = put_number(at, region->serial);
            at = put_number(at, region->used);
        }
    }
    return description;
}
