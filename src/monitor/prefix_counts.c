#include "monitor/prefix_counts.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "base/hash.h"

enum { PREFIXES_MAX = 4096 };

struct prefix_counts {
    struct prefix_counts *next;
    uint64_t counts[DETAIL_EVENTS];
    size_t length;
    char prefix[];
};

struct detail *detail_create(const char *delimiter) {
    struct detail *detail = calloc(1, sizeof *detail);
    if (!detail)
        return NULL;
    detail->enabled = delimiter != NULL;
    detail->delimiter = (char)(delimiter ? delimiter[0] : ':');
    pthread_mutex_init(&detail->lock, NULL);
    return detail;
}

void detail_destroy(struct detail *detail) {
    if (detail)
        detail_clear(detail);
    free(detail);
}

static struct prefix_counts *counts_for(struct detail *detail, struct text prefix) {
    struct prefix_counts **bucket =
        &detail->buckets[XXH3_64bits(prefix.data, prefix.length) % DETAIL_BUCKETS];
    for (struct prefix_counts *counts = *bucket; counts; counts = counts->next)
        if (text_equal((struct text){counts->prefix, counts->length}, prefix))
            return counts;
    struct prefix_counts *counts =
        detail->count < PREFIXES_MAX ? calloc(1, sizeof *counts + prefix.length) : NULL;
    if (!counts)
        return NULL;
    counts->next = *bucket;
    counts->length = prefix.length;
    text_put(counts->prefix, prefix);
    detail->count++;
    return *bucket = counts;
}

void detail_record(struct detail *detail, struct text key, enum detail_event event) {
    const char *end = memchr(key.data, detail->delimiter, key.length);
    if (!end)
        return;
    pthread_mutex_lock(&detail->lock);
    struct prefix_counts *counts =
        counts_for(detail, (struct text){key.data, (size_t)(end - key.data)});
    if (counts)
        counts->counts[event]++;
    pthread_mutex_unlock(&detail->lock);
}

void detail_clear(struct detail *detail) {
    pthread_mutex_lock(&detail->lock);
    for (size_t i = 0; i < DETAIL_BUCKETS; i++) {
        while (detail->buckets[i]) {
            struct prefix_counts *counts = detail->buckets[i];
            detail->buckets[i] = counts->next;
            free(counts);
        }
    }
    detail->count = 0;
    pthread_mutex_unlock(&detail->lock);
}

static void print_counts(FILE *stream, const struct prefix_counts *counts) {
    char word[TEXT_PERCENT_SIZE(KEY_MAX)];
    const uint64_t *count = counts->counts;
    fprintf(stream, "PREFIX %s get %" PRIu64 " hit %" PRIu64 " set %" PRIu64 " del %" PRIu64 "\r\n",
            text_as_word(word, (struct text){counts->prefix, counts->length}),
            count[DETAIL_MISS] + count[DETAIL_HIT], count[DETAIL_HIT], count[DETAIL_SET],
            count[DETAIL_DELETE]);
}

char *detail_dump(struct detail *detail) {
    char *dump = NULL;
    size_t length = 0;
    FILE *stream = open_memstream(&dump, &length);
    if (!stream)
        return NULL;
    pthread_mutex_lock(&detail->lock);
    for (size_t i = 0; i < DETAIL_BUCKETS; i++)
        for (const struct prefix_counts *counts = detail->buckets[i]; counts; counts = counts->next)
            print_counts(stream, counts);
    pthread_mutex_unlock(&detail->lock);
    bool complete = fputs("END\r\n", stream) >= 0 && !ferror(stream);
    if (fclose(stream) == 0 && complete)
        return dump;
    free(dump);
    return NULL;
}
