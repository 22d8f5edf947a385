/* The counts behind `stats detail`, by the part of a key before the delimiter. Any thread. */
#pragma once
#include <pthread.h>

#include "base/text.h"

enum detail_event { DETAIL_MISS, DETAIL_HIT, DETAIL_SET, DETAIL_DELETE, DETAIL_EVENTS };
enum { DETAIL_BUCKETS = 1024 };

struct detail {
    _Atomic bool enabled;
    char delimiter;
    pthread_mutex_t lock;
    size_t count;
    struct prefix_counts *buckets[DETAIL_BUCKETS];
};

/* A delimiter also turns counting on. */
struct detail *detail_create(const char *delimiter);
void detail_destroy(struct detail *detail);
/* Prefixes after the first 4,096 are not counted. */
void detail_record(struct detail *detail, struct text key, enum detail_event event);
void detail_clear(struct detail *detail);
/* The PREFIX lines and END, to be freed by the caller, or NULL. */
char *detail_dump(struct detail *detail);
