/* Threads that make the system calls which may wait for a disk. They are started as they are
 * needed, and with a limit of one, tasks run in the order in which they were given. */
#pragma once
#include "base/list.h"

struct disk_task {
    struct list link;
    void (*run)(struct disk_task *task);
};

struct disk_threads;

/* Starts the first thread. NULL, with errno set, on failure. */
struct disk_threads *disk_threads_create(const char *name, unsigned most);
/* Any thread may call. */
void disk_threads_give(struct disk_threads *threads, struct disk_task *task);
/* Waits that many milliseconds for the tasks to end. Returns false if some hang; whatever those use
 * must then never be freed. Accepts NULL. */
bool disk_threads_destroy(struct disk_threads *threads, int64_t patience);
