#include "server/restart.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/log.h"
#include "catalog/snapshot.h"
#include "server/process.h"

enum { PROGRESS_MICROSECONDS = 1000000, BUFFER_SIZE = 128 * KIB };

struct place {
    const char *path;
    char other[PATH_MAX]; /* the file's name while it is being written or read */
    int folder;
};

struct progress {
    const char *verb;
    int64_t started_us, next_us;
};

static void log_progress(const struct snapshot *snapshot) {
    struct progress *progress = snapshot->context;
    if (clock_microseconds() < progress->next_us)
        return;
    progress->next_us += PROGRESS_MICROSECONDS;
    log_line(LOG_ALWAYS, "%s the snapshot: %" PRIu64 " entries so far", progress->verb,
             snapshot->kept);
    process_notify("EXTEND_TIMEOUT_USEC=60000000");
}

static struct snapshot begin(struct progress *progress, const char *verb, const char *path) {
    *progress =
        (struct progress){verb, clock_microseconds(), clock_microseconds() + PROGRESS_MICROSECONDS};
    struct snapshot snapshot = {.now = clock_now(),
                                .wall = clock_wall(),
                                .flush_at = CLOCK_NEVER,
                                .progress = log_progress,
                                .context = progress};
    int descriptor = open("/proc/sys/kernel/random/boot_id", O_RDONLY | O_CLOEXEC);
    if (descriptor >= 0 && read(descriptor, snapshot.boot_id, SNAPSHOT_BOOT_ID) != SNAPSHOT_BOOT_ID)
        snapshot.boot_id[0] = '\0';
    if (descriptor >= 0)
        close(descriptor);
    log_line(LOG_ALWAYS, "%s the snapshot %s", verb, path);
    return snapshot;
}

static double seconds_taken(const struct progress *progress) {
    return (double)(clock_microseconds() - progress->started_us) / 1e6;
}

static bool find_place(struct place *place, const char *path, const char *suffix,
                       struct error *error) {
    char folder[PATH_MAX];
    place->path = path;
    place->folder = -1;
    if (snprintf(place->other, sizeof place->other, "%s.%s", path, suffix) >=
        (int)sizeof place->other)
        return error_set(error, "the snapshot's path is too long");
    snprintf(folder, sizeof folder, "%s", path);
    const char *name = dirname(folder);
    if (access(name, W_OK) == 0)
        place->folder = open(name, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    return place->folder >= 0 ||
           error_set(error, "cannot keep a snapshot in %s: %s", name, strerror(errno));
}

/* Some file systems cannot sync a folder, and say so with EINVAL. */
static bool rename_durably(const struct place *place, const char *from, const char *to) {
    return rename(from, to) == 0 && (fsync(place->folder) == 0 || errno == EINVAL);
}

static void restore_from(struct engine *engine, const struct place *place) {
    struct progress progress;
    struct snapshot snapshot = begin(&progress, "restoring", place->path);
    struct error cause;
    char buffer[BUFFER_SIZE];
    FILE *stream = fopen(place->other, "re");
    if (stream)
        setvbuf(stream, buffer, _IOFBF, sizeof buffer);
    if (stream ? snapshot_read(&snapshot, engine->catalog, stream, &cause)
               : error_set(&cause, "%s", strerror(errno))) {
        engine->flush_at = snapshot.flush_at;
        unlink(place->other);
        log_line(LOG_ALWAYS,
                 "restored %" PRIu64 " entries in %.1f s; %" PRIu64 " had expired and %" PRIu64
                 " did not fit",
                 snapshot.kept, seconds_taken(&progress), snapshot.expired, snapshot.without_room);
        if (snapshot.gone_from_flash)
            log_line(
                LOG_ALWAYS,
                "%" PRIu64
                " entries on flash are gone, as their file or their cache's setting has changed",
                snapshot.gone_from_flash);
    } else {
        log_line(LOG_ALWAYS,
                 "cannot restore the snapshot %s: %s; starting cold, and keeping the file as %s",
                 place->path, cause.text, place->other);
    }
    if (stream)
        fclose(stream);
}

static bool take_and_restore(struct engine *engine, const struct place *place,
                             struct error *error) {
    struct stat status;
    bool exists = stat(place->path, &status) == 0;
    if (!exists && errno != ENOENT)
        return error_set(error, "cannot use the snapshot %s: %s", place->path, strerror(errno));
    if (exists && !S_ISREG(status.st_mode))
        return error_set(error, "cannot use the snapshot %s: it is not a regular file",
                         place->path);
    if (!exists || !status.st_size)
        log_line(LOG_ALWAYS, "no snapshot in %s; starting cold", place->path);
    else if (rename_durably(place, place->path, place->other))
        restore_from(engine, place);
    else
        return error_set(error, "cannot take the snapshot %s out of use: %s", place->path,
                         strerror(errno));
    return true;
}

bool restart_restore(struct engine *engine, struct error *error) {
    struct place place;
    const char *path = engine_config(engine)->snapshot;
    if (!path)
        return true;
    if (!find_place(&place, path, "used", error))
        return false;
    bool usable = take_and_restore(engine, &place, error);
    close(place.folder);
    return usable;
}

static bool write_file(struct engine *engine, struct snapshot *snapshot, const char *path,
                       struct error *cause) {
    char buffer[BUFFER_SIZE];
    unlink(path);
    int descriptor = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, S_IRUSR | S_IWUSR);
    FILE *stream = descriptor < 0 ? NULL : fdopen(descriptor, "w");
    if (!stream) {
        error_set(cause, "%s", strerror(errno));
        if (descriptor >= 0)
            close(descriptor);
        return false;
    }
    setvbuf(stream, buffer, _IOFBF, sizeof buffer);
    bool written = snapshot_write(snapshot, engine->catalog, stream, cause) &&
                   ((fflush(stream) == 0 && fsync(descriptor) == 0) ||
                    error_set(cause, "%s", strerror(errno)));
    return (fclose(stream) == 0 || (written && error_set(cause, "%s", strerror(errno)))) && written;
}

bool restart_save(struct engine *engine, struct error *error) {
    struct place place;
    const char *path = engine_config(engine)->snapshot;
    if (!path)
        return true;
    if (!find_place(&place, path, "new", error))
        return false;
    struct progress progress;
    struct snapshot snapshot = begin(&progress, "saving", path);
    struct error cause;
    snapshot.flush_at = engine->flush_at;
    bool saved =
        write_file(engine, &snapshot, place.other, &cause) &&
        (rename_durably(&place, place.other, path) || error_set(&cause, "%s", strerror(errno)));
    close(place.folder);
    if (!saved) {
        unlink(place.other);
        return error_set(error, "cannot save the snapshot %s: %s; the next start will be cold",
                         path, cause.text);
    }
    log_line(LOG_ALWAYS, "saved %" PRIu64 " entries in %.1f s", snapshot.kept,
             seconds_taken(&progress));
    return true;
}
