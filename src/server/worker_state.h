/* A worker's fields, which its connections use too. worker.h starts and stops workers. */
#pragma once
#include "command/pipeline.h"
#include "server/transfer.h"

enum { READ_SIZE = 16 * KIB, ARENA_SIZE = 256 * KIB };

/* One connection's part in a group. */
struct group_member {
    struct connection *connection;
    struct text input;
    struct probe probe;
    bool transferring, probed;
    struct transfer transfer;
};

/* Stops every worker between two passes, for a reload. */
struct pause {
    pthread_mutex_t lock;
    pthread_cond_t changed;
    unsigned waiting;
    bool wanted;
};

struct worker {
    /* Other threads use only this first part while it runs. */
    struct mailbox mailbox;
    struct reserve_inbox grants;
    struct message pause_message, stop_message, grant_message;
    struct pause *pause;

    _Alignas(CACHE_LINE) pthread_t thread;
    bool stopping;
    struct event_base *base;
    struct event *tick;
    struct ring *ring;
    struct list connections, ready;
    struct list holders; /* connections that hold a good deal of memory until their client acts */
    struct event *stall_check; /* runs more often than the tick, while memory is short */
    int64_t shed_at;           /* when it last closed a stalled connection */
    uint64_t waits_seen;
    unsigned ticks;
    struct executor executor;
    struct group_member members[TRANSFERS_MAX];
    _Alignas(CACHE_LINE) char replies[ARENA_SIZE];
    char requests[TRANSFERS_MAX]
                 [READ_SIZE + CACHE_LINE]; /* padded to spread over the cache's sets */
};
