/* Opens and closes the files, and cuts them into regions. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "flash/direct.h"
#include "flash/identity.h"
#include "flash/jobs.h"
#include "flash/regions.h"

#define REGION_SIZE_GOOD (8 * MIB)
#define PRIVATE (S_IRUSR | S_IWUSR)
enum { REGIONS_USUAL = 64, REGIONS_LEAST = 8, READ_THREADS_MOST = 16 };

/* One region is kept free, so there should be many; but the end of each is wasted when the next
 * value does not fit, so they should be large. */
static uint32_t choose_region_size(const struct flash_settings *settings) {
    uint64_t smallest = UINT64_MAX;
    uint64_t largest = 0;
    for (size_t i = 0; i < settings->file_count; i++) {
        smallest = min_u64(smallest, settings->files[i].size - FILE_HEADER_SIZE);
        largest = max_u64(largest, settings->files[i].size - FILE_HEADER_SIZE);
    }
    uint64_t size = max_u64(largest / REGIONS_USUAL, REGION_SIZE_GOOD);
    uint64_t count = max_u64(smallest / size, REGIONS_LEAST);
    return (uint32_t)min_u64(smallest / count / DISK_PAGE * DISK_PAGE, REGION_SIZE_MOST);
}

static bool is_listed_before(const struct flash_file *file, const struct stat *status) {
    struct stat other;
    for (const struct flash_file *earlier = file->flash->files; earlier < file; earlier++)
        if (fstat(earlier->descriptor, &other) == 0 && other.st_dev == status->st_dev &&
            other.st_ino == status->st_ino)
            return true;
    return false;
}

/* Returns what is wrong, or NULL. */
static const char *take_file(struct flash_file *file) {
    struct stat status;
    file->descriptor = open(file->path, O_RDWR | O_CREAT | O_CLOEXEC | O_NOCTTY, PRIVATE);
    if (file->descriptor < 0 || fstat(file->descriptor, &status) != 0)
        return strerror(errno);
    if (!S_ISREG(status.st_mode))
        return "it is not a regular file";
    if (is_listed_before(file, &status))
        return "it is given twice";
    if (flock(file->descriptor, LOCK_EX | LOCK_NB) != 0)
        return errno == EWOULDBLOCK ? "another process is using it" : strerror(errno);
    if ((status.st_mode & ALLPERMS) != PRIVATE && fchmod(file->descriptor, PRIVATE) != 0)
        return "it belongs to another user, and so cannot be made private";
    /* Updating the access time could make a read wait. */
    fcntl(file->descriptor, F_SETFL, O_NOATIME);
    direct_open(file);
    file->size_at_open = (uint64_t)status.st_size;
    file->seal = identity_read_seal(file);
    return NULL;
}

static bool open_file(struct flash *flash, const char *path, uint64_t size, struct error *error) {
    uint64_t count = (size - FILE_HEADER_SIZE) / flash->region_size;
    if (count > REGIONS_MOST)
        return error_set(error, "the flash file %s is too much larger than the smallest", path);
    struct flash_file *file = &flash->files[flash->file_count++];
    file->flash = flash;
    file->descriptor = file->direct_descriptor = -1;
    file->size = size;
    list_init(&file->jobs);
    bool made = (file->path = strdup(path)) &&
                (file->regions = calloc(count, sizeof *file->regions)) &&
                (file->job_thread = disk_threads_create("larder-flash", 1)) &&
                (file->read_threads = disk_threads_create("larder-read", READ_THREADS_MOST));
    const char *objection = made ? take_file(file) : strerror(errno);
    if (objection)
        return error_set(error, "cannot use the flash file %s: %s", path, objection);
    file->usable_regions = file->region_count = (uint32_t)count;
    EACH_REGION (region, file)
        region->file = file;
    return true;
}

static bool set_up(struct flash *flash, const struct flash_settings *settings,
                   struct error *error) {
    for (size_t i = 0; i < READ_STRIPES; i++) {
        pthread_mutex_init(&flash->read_stripes[i].lock, NULL);
        list_init(&flash->read_stripes[i].reads);
    }
    flash->descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC);
    flash->files = calloc(settings->file_count, sizeof *flash->files);
    if (flash->descriptor < 0 || !flash->files ||
        getrandom(&flash->salt, sizeof flash->salt, 0) != sizeof flash->salt)
        return error_set(error, "cannot set up flash: %s", strerror(errno));
    flash->region_size = choose_region_size(settings);
    flash->buffer_limit = settings->buffer_bytes;
    flash->timeout = settings->timeout;
    flash->now = clock_now();
    for (size_t i = 0; i < settings->file_count; i++)
        if (!open_file(flash, settings->files[i].path, settings->files[i].size, error))
            return false;
    return true;
}

struct flash *flash_open(const struct flash_settings *settings, struct flash_owner owner,
                         struct error *error) {
    INVARIANT(settings->file_count >= 1 && settings->file_count <= FLASH_FILES_MOST);
    for (size_t i = 0; i < settings->file_count; i++)
        INVARIANT(settings->files[i].size >= FLASH_FILE_LEAST);
    struct flash *flash = calloc(1, sizeof *flash);
    if (!flash) {
        error_set(error, "cannot set up flash: out of memory");
        return NULL;
    }
    flash->owner = owner;
    if (set_up(flash, settings, error))
        return flash;
    flash_close(flash);
    return NULL;
}

static void close_file(struct flash_file *file) {
    for (struct disk_job *job; (job = job_take_ended(file));)
        job_destroy(job);
    if (file->descriptor >= 0)
        close(file->descriptor);
    if (file->direct_descriptor >= 0)
        close(file->direct_descriptor);
    free(file->regions);
    free(file->path);
}

void flash_close(struct flash *flash) {
    if (!flash)
        return;
    job_destroy(flash->filling);
    job_destroy(flash->reuse.chunk);
    bool ended = true;
    EACH_FILE (file, flash) {
        ended &= disk_threads_destroy(file->job_thread, flash->timeout);
        ended &= disk_threads_destroy(file->read_threads, flash->timeout);
    }
    /* A thread that hangs may yet wake up and use all this. */
    if (!ended)
        return;
    EACH_FILE (file, flash)
        close_file(file);
    if (flash->descriptor >= 0)
        close(flash->descriptor);
    free(flash->files);
    free(flash);
}
