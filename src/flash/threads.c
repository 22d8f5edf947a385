#include "flash/threads.h"

#include <errno.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#define STACK_SIZE (256 * KIB)

struct disk_threads {
    const char *name;
    unsigned most;
    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t given;
    struct list tasks;
    unsigned unfinished; /* tasks that are queued or running */
    unsigned count;
    bool stopping;
    pthread_t all[];
};

static void *serve(void *argument) {
    struct disk_threads *threads = argument;
    pthread_setname_np(pthread_self(), threads->name);
    pthread_mutex_lock(&threads->lock);
    while (!threads->stopping || !list_empty(&threads->tasks)) {
        struct list *node = list_pop(&threads->tasks);
        if (!node) {
            pthread_cond_wait(&threads->given, &threads->lock);
            continue;
        }
        struct disk_task *task = CONTAINER_OF(node, struct disk_task, link);
        pthread_mutex_unlock(&threads->lock);
        task->run(task);
        pthread_mutex_lock(&threads->lock);
        threads->unfinished--;
    }
    pthread_mutex_unlock(&threads->lock);
    return NULL;
}

/* Signals are for the main thread, and a thread inherits its mask. */
static int start_thread(struct disk_threads *threads) {
    sigset_t all;
    sigset_t before;
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstacksize(&attributes, STACK_SIZE);
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    int status = pthread_create(&threads->all[threads->count], &attributes, serve, threads);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    pthread_attr_destroy(&attributes);
    threads->count += status == 0;
    return status;
}

struct disk_threads *disk_threads_create(const char *name, unsigned most) {
    struct disk_threads *threads = malloc(sizeof *threads + most * sizeof(pthread_t));
    if (!threads)
        return NULL;
    *threads = (struct disk_threads){.name = name,
                                     .most = most,
                                     .lock = PTHREAD_MUTEX_INITIALIZER,
                                     .given = PTHREAD_COND_INITIALIZER};
    list_init(&threads->tasks);
    int status = start_thread(threads);
    if (status == 0)
        return threads;
    free(threads);
    errno = status;
    return NULL;
}

void disk_threads_give(struct disk_threads *threads, struct disk_task *task) {
    pthread_mutex_lock(&threads->lock);
    list_append(&threads->tasks, &task->link);
    /* If no more can be started, those that exist will get to it. */
    if (++threads->unfinished > threads->count && threads->count < threads->most)
        start_thread(threads);
    pthread_mutex_unlock(&threads->lock);
    pthread_cond_signal(&threads->given);
}

bool disk_threads_destroy(struct disk_threads *threads, int64_t patience) {
    if (!threads)
        return true;
    pthread_mutex_lock(&threads->lock);
    threads->stopping = true;
    pthread_cond_broadcast(&threads->given);
    pthread_mutex_unlock(&threads->lock);
    struct timespec until;
    clock_gettime(CLOCK_REALTIME, &until);
    until.tv_sec += patience / 1000 + 1;
    bool ended = true;
    for (unsigned i = 0; i < threads->count; i++) {
        if (pthread_timedjoin_np(threads->all[i], NULL, &until) != 0) {
            pthread_detach(threads->all[i]);
            ended = false;
        }
    }
    if (ended)
        free(threads);
    return ended;
}
