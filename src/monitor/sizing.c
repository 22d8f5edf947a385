#include "monitor/sizing.h"

#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#include "base/hash.h"

enum {
    ENTRY_OVERHEAD = 38, /* header, index and sketch */
    MEMORY_SHARE = 160,  /* the list takes one part in this many of `memory` */
    NODES_LEAST = 128,
    NODES_MOST = 32768,
    /* Above this rate, half as many keys are sampled, until the mask reaches BUSY_MASK. */
    RECORDS_A_SECOND = 10000,
    BUSY_MASK = 63,
    READS_NEEDED = 200,
    BATCH_MOST = 128,
    RECENT = 16,
    NONE = 0,
};

/* Node 0 is none, and the next five are the heads of the zones' circular lists. */
struct node {
    uint32_t hash; /* the low half, which the mask applies to */
    uint32_t size;
    uint32_t deadline; /* seconds */
    uint16_t newer, older;
    uint16_t chain; /* in its bucket, or among the free */
    uint8_t zone;
};

struct sizing_list {
    pthread_mutex_t lock;
    uint64_t memory;
    uint64_t bytes[SIZING_SIZES];
    double misses[SIZING_SIZES];
    uint64_t reads;
    struct sizing_reads before;
    int64_t second;
    uint32_t records; /* in that second */
    uint16_t count, first_free;
    uint16_t *buckets;
    struct node nodes[];
};

static void clear(struct sizing_list *list) {
    memset(list->buckets, 0, list->count * sizeof *list->buckets);
    memset(list->bytes, 0, sizeof list->bytes);
    list->first_free = NONE;
    for (uint16_t number = list->count - 1; number > NONE; number--) {
        list->nodes[number] =
            (struct node){.newer = number, .older = number, .chain = list->first_free};
        if (number > SIZING_SIZES)
            list->first_free = number;
    }
}

bool sizing_init(struct sizing *sizing, uint64_t memory) {
    size_t each = sizeof(struct node) + sizeof(uint16_t);
    size_t count = min_u64(max_u64(memory / MEMORY_SHARE / each, NODES_LEAST), NODES_MOST);
    struct sizing_list *list = calloc(1, sizeof *list + count * each);
    if (!list)
        return false;
    pthread_mutex_init(&list->lock, NULL);
    list->memory = memory;
    list->count = (uint16_t)count;
    list->buckets = (uint16_t *)(list->nodes + count);
    clear(list);
    sizing->list = list;
    return true;
}

void sizing_destroy(struct sizing *sizing) {
    free(sizing->list);
}

/* The link that points to the key's node, or the NONE at the end of its chain. */
static uint16_t *link_to(struct sizing_list *list, uint32_t hash) {
    uint16_t *link = &list->buckets[hash_reduce((uint32_t)hash_remix(hash), list->count)];
    while (*link && list->nodes[*link].hash != hash)
        link = &list->nodes[*link].chain;
    return link;
}

static void leave_zone(struct sizing_list *list, const struct node *node) {
    list->nodes[node->newer].older = node->older;
    list->nodes[node->older].newer = node->newer;
    list->bytes[node->zone] -= node->size;
}

static void enter_zone(struct sizing_list *list, uint16_t number, unsigned zone) {
    struct node *node = &list->nodes[number];
    node->zone = (uint8_t)zone;
    node->newer = (uint16_t)(zone + 1);
    node->older = list->nodes[zone + 1].older;
    list->nodes[node->older].newer = list->nodes[zone + 1].older = number;
    list->bytes[zone] += node->size;
}

static void drop(struct sizing_list *list, uint16_t number) {
    struct node *node = &list->nodes[number];
    leave_zone(list, node);
    *link_to(list, node->hash) = node->chain;
    *node = (struct node){.chain = list->first_free};
    list->first_free = number;
}

static void spill(struct sizing *sizing) {
    struct sizing_list *list = sizing->list;
    uint64_t held = 0;
    double gain = sizing->gain && *sizing->gain > 1 ? *sizing->gain : 1;
    uint64_t memory = (uint64_t)((double)list->memory * gain);
    for (unsigned zone = 0; zone < SIZING_SIZES; held += list->bytes[zone++]) {
        uint64_t limit = (memory << zone >> SIZING_PRESENT) / (sizing->mask + 1ULL);
        while (list->bytes[zone] && held + list->bytes[zone] > limit) {
            uint16_t oldest = list->nodes[zone + 1].newer;
            if (zone + 1 == SIZING_SIZES) {
                drop(list, oldest);
                continue;
            }
            leave_zone(list, &list->nodes[oldest]);
            enter_zone(list, oldest, zone + 1);
        }
    }
}

static void halve_share(struct sizing *sizing) {
    struct sizing_list *list = sizing->list;
    sizing->mask = sizing->mask << 1 | 1;
    for (uint16_t number = SIZING_SIZES + 1; number < list->count; number++)
        if (list->nodes[number].size && !sizing_samples(sizing, list->nodes[number].hash))
            drop(list, number);
}

static void put(struct sizing *sizing, uint32_t hash, uint32_t size, uint32_t deadline) {
    struct sizing_list *list = sizing->list;
    while (!list->first_free)
        halve_share(sizing);
    if (!sizing_samples(sizing, hash))
        return;
    uint16_t number = list->first_free;
    list->first_free = list->nodes[number].chain;
    list->nodes[number] = (struct node){.hash = hash, .size = size, .deadline = deadline};
    *link_to(list, hash) = number;
    enter_zone(list, number, 0);
    spill(sizing);
}

static void apply(struct sizing *sizing, uint32_t hash, enum sizing_event event, struct node seen,
                  int64_t now) {
    struct sizing_list *list = sizing->list;
    uint16_t number = *link_to(list, hash);
    struct node old = list->nodes[number];
    bool alive = number && old.deadline > now / 1000;
    if (event <= SIZING_HIT) {
        list->reads++;
        for (unsigned zone = 0; zone < (alive ? old.zone : SIZING_SIZES); zone++)
            list->misses[zone] += sizing->mask + 1.0;
    }
    if (number)
        drop(list, number);
    if (event == SIZING_HIT || event == SIZING_WRITE)
        put(sizing, hash, seen.size, seen.deadline);
    else if (event == SIZING_MISS && alive)
        put(sizing, hash, old.size, old.deadline);
}

/* A key that this thread has just recorded is still near the front, and a hit on it tells nothing.
 * Passing over those keeps a very hot key off the lock. */
static bool just_recorded(uint64_t hash, enum sizing_event event) {
    static _Thread_local struct { uint64_t hash, turn; } recent[RECENT];
    static _Thread_local uint64_t turn, passed;
    size_t slot = (hash >> 32) % RECENT;
    if (event == SIZING_HIT && recent[slot].hash == hash && turn - recent[slot].turn < RECENT &&
        ++passed % 256)
        return true;
    recent[slot].hash = hash;
    recent[slot].turn = ++turn;
    return false;
}

/* Samples that this thread has taken and not yet put through the list. */
static _Thread_local struct {
    struct sample {
        uint32_t hash;
        enum sizing_event event;
        uint32_t size, deadline;
    } samples[BATCH_MOST];
    size_t count;
    int64_t applied_at;
} batch;

/* With the lock. */
static void apply_batch(struct sizing *sizing) {
    struct sizing_list *list = sizing->list;
    int64_t now = batch.applied_at;
    if (now / 1000 > list->second) {
        list->second = now / 1000;
        list->records = 0;
    }
    for (const struct sample *sample = batch.samples; sample < batch.samples + batch.count;
         sample++) {
        if (++list->records % RECORDS_A_SECOND == 0 && sizing->mask < BUSY_MASK)
            halve_share(sizing);
        if (sizing_samples(sizing, sample->hash))
            apply(sizing, sample->hash, sample->event,
                  (struct node){.size = sample->size, .deadline = sample->deadline}, now);
    }
    batch.count = 0;
}

/* A busy thread takes the lock once a millisecond, and a quiet one at once. */
void sizing_record(struct sizing *sizing, uint64_t hash, enum sizing_event event, size_t size,
                   int64_t deadline, int64_t now) {
    if (just_recorded(hash, event))
        return;
    batch.samples[batch.count++] =
        (struct sample){(uint32_t)hash, event, (uint32_t)size + ENTRY_OVERHEAD,
                        (uint32_t)((deadline + 999) / 1000)};
    if (now == batch.applied_at && batch.count < BATCH_MOST)
        return;
    batch.applied_at = now;
    pthread_mutex_lock(&sizing->list->lock);
    apply_batch(sizing);
    pthread_mutex_unlock(&sizing->list->lock);
}

void sizing_flush(struct sizing *sizing) {
    pthread_mutex_lock(&sizing->list->lock);
    batch.count = 0;
    clear(sizing->list);
    sizing->mask = 0;
    pthread_mutex_unlock(&sizing->list->lock);
}

void sizing_restart(struct sizing *sizing, uint64_t memory, struct sizing_reads so_far) {
    struct sizing_list *list = sizing->list;
    pthread_mutex_lock(&list->lock);
    apply_batch(sizing);
    memset(list->misses, 0, sizeof list->misses);
    list->reads = 0;
    list->before = so_far;
    list->memory = memory;
    spill(sizing);
    pthread_mutex_unlock(&list->lock);
}

bool sizing_estimate(struct sizing *sizing, struct sizing_reads so_far,
                     double hit_rates[SIZING_SIZES], uint64_t *sampled_reads) {
    struct sizing_list *list = sizing->list;
    pthread_mutex_lock(&list->lock);
    apply_batch(sizing);
    double misses = (double)so_far.misses - (double)list->before.misses;
    double reads = (double)so_far.hits - (double)list->before.hits + misses;
    double present = list->misses[SIZING_PRESENT];
    for (unsigned zone = 0; zone < SIZING_SIZES && reads > 0; zone++) {
        /* The miniature's change in misses is scaled to the real cache's count. For the smaller
         * sizes it is never scaled up, which would magnify noise. */
        double scale =
            present > 0 && (zone > SIZING_PRESENT || misses < present) ? misses / present : 1;
        double rate = 1 - (misses + (list->misses[zone] - present) * scale) / reads;
        hit_rates[zone] = rate > 0 ? rate : 0;
    }
    *sampled_reads = list->reads;
    pthread_mutex_unlock(&list->lock);
    return reads > 0 && *sampled_reads >= READS_NEEDED;
}
