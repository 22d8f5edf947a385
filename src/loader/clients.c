#include "loader/clients.h"

#include <stdlib.h>
#include <sys/stat.h>

/* Replies may have the clients replaced a few times in quick succession, and then once in each
 * interval. So a server that stays read-only does not cost a connection for each write. */
enum { REPLACEMENT_INTERVAL = 1000, REPLACEMENT_BURST = 4 };
enum { CA_FILE_CHECK_INTERVAL = 1000 };

void clients_replace_all(struct source *source) {
    source->generation++;
}

static bool is_out_of_date(const struct pooled_client *pooled, int64_t now) {
    return pooled->generation != pooled->source->generation || now >= pooled->expires_at;
}

bool clients_note_outdated(struct pooled_client *pooled) {
    struct source *source = pooled->source;
    int64_t now = clock_now();
    pthread_mutex_lock(&source->lock);
    if (!is_out_of_date(pooled, now)) {
        int64_t saved_up_since = now - (int64_t)(REPLACEMENT_BURST - 1) * REPLACEMENT_INTERVAL;
        int64_t allowed_at = max_i64(source->next_replacement_at, saved_up_since);
        if (allowed_at <= now) {
            source->next_replacement_at = allowed_at + REPLACEMENT_INTERVAL;
            clients_replace_all(source);
        } else {
            /* The driver may not say so again. */
            pooled->expires_at = min_i64(pooled->expires_at, now + REPLACEMENT_INTERVAL);
        }
    }
    pthread_mutex_unlock(&source->lock);
    return is_out_of_date(pooled, now);
}

/* A file that is missing for the moment has not been replaced yet. */
static void check_ca_file(struct source *source, int64_t now) {
    int64_t due = source->ca_file_check_at;
    if (now < due || !atomic_compare_exchange_strong(&source->ca_file_check_at, &due,
                                                     now + CA_FILE_CHECK_INTERVAL))
        return;
    struct stat file;
    if (stat(source->settings->ca_file, &file) != 0)
        return;
    const uint64_t facts[] = {file.st_dev, file.st_ino, (uint64_t)file.st_size,
                              (uint64_t)file.st_ctim.tv_sec, (uint64_t)file.st_ctim.tv_nsec};
    uint64_t version = XXH3_64bits(facts, sizeof facts);
    uint64_t previous = atomic_exchange(&source->ca_file_version, version);
    if (previous && previous != version)
        clients_replace_all(source);
}

/* Up to a quarter early, so that workers and servers do not all reconnect together. */
static int64_t expiry_for(const struct source *source, struct loader_worker *worker, int64_t now) {
    int64_t age = source->settings->max_connection_age;
    if (!age)
        return CLOCK_NEVER;
    uint64_t early = random_next(&worker->random) % (uint64_t)(age / 4 + 1);
    return clock_after(now, age - (int64_t)early);
}

struct pooled_client *clients_current(struct source *source, struct loader_worker *worker) {
    int64_t now = clock_now();
    if (source->settings->ca_file)
        check_ca_file(source, now);
    struct pooled_client *pooled = source->clients[worker->index];
    if (pooled && !is_out_of_date(pooled, now))
        return pooled;

    pooled = malloc(sizeof *pooled);
    if (!pooled)
        return NULL;
    *pooled = (struct pooled_client){.source = source,
                                     .generation = source->generation,
                                     .expires_at = expiry_for(source, worker, now)};
    pooled->client = source->driver->open(worker->base, source->settings);
    if (!pooled->client) {
        free(pooled);
        return NULL;
    }
    source_retain(source);
    list_append(&worker->clients, &pooled->link);
    source->clients[worker->index] = pooled;
    return pooled;
}

/* Clients are closed only here, because a driver's callback may not close its own client. */
void loader_worker_tidy(struct loader_worker *worker) {
    int64_t now = clock_now();
    LIST_EACH (node, &worker->clients) {
        struct pooled_client *pooled = CONTAINER_OF(node, struct pooled_client, link);
        struct source *source = pooled->source;
        bool unwanted = is_out_of_date(pooled, now) || source->retired || worker->stopping;
        if (pooled->outstanding || !unwanted)
            continue;
        source->driver->close(pooled->client);
        if (source->clients[worker->index] == pooled)
            source->clients[worker->index] = NULL;
        list_remove(node);
        free(pooled);
        source_release(source);
    }
}
