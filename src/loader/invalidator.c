#include "loader/invalidator.h"

#include <stdlib.h>

#include "catalog/validity.h"
#include "loader/flight_table.h"
#include "loader/write_order.h"
#include "memory/reserve.h"

enum { CHORES_MAX = 4096, FILTER_BITS = 1 << 18, WORK_MICROSECONDS = 500 };

struct chore {
    struct list link;
    struct notice notice;
    char bytes[]; /* its text */
};

struct chore_batch {
    struct list keys, prefixes, tags;
    size_t count;
    int64_t heard_at; /* a heartbeat that came after these chores, or 0 */
    bool scanning;
    struct catalog_cursor cursor;
    uint64_t filter[FILTER_BITS / 64]; /* a bit for each of `keys`, to spare walking that list */
};

static struct catalog *catalog_of(const struct invalidator *invalidator) {
    return invalidator->loader->catalog;
}

static bool owns(const struct invalidator *invalidator, struct text key) {
    return catalog_route(catalog_of(invalidator), key) == invalidator->cache;
}

/* ---- Passing notices on ---- */

static size_t times_through_here(const struct invalidator *invalidator,
                                 const struct notice *notice) {
    size_t times = 0;
    for (size_t i = 0; i < notice->path_length; i++)
        times += notice->path[i] == catalog_of(invalidator)->changes.id;
    return times;
}

/* Larders that follow each other hear their own notices come back, as an *echo*. An echo is ignored
 * unless the cache loads from a larder, as it may then have loaded the old value in the meantime.
 * Such a cache applies the first echo, and ignores the next. */
static bool is_needless_echo(const struct invalidator *invalidator, const struct notice *notice) {
    return times_through_here(invalidator, notice) > (invalidator->plan.loads_from_larder ? 1 : 0);
}

/* `text` is in terms of this cache's keys. */
static void pass_on(const struct invalidator *invalidator, const struct notice *heard,
                    enum notice_kind kind, struct text text) {
    struct change_log *log = &catalog_of(invalidator)->changes;
    if (!change_log_wanted(log))
        return;
    /* A full path could not show that an echo has been here again, so it would circle for ever. */
    if (heard->path_length == NOTICE_PATH_MAX && times_through_here(invalidator, heard))
        return;
    struct notice notice = *heard;
    notice.kind = kind;
    notice.text = text;
    notice.writer = 0;
    change_log_add(log, &notice);
}

static void pass_on_scanned(const struct invalidator *invalidator, const struct notice *notice) {
    char bytes[KEY_MAX];
    pass_on(invalidator, notice, notice->kind == NOTICE_GAP ? NOTICE_GAP : NOTICE_PREFIX,
            key_map_prefix_back(&invalidator->map, notice->text, bytes));
}

/* ---- What takes effect at once ---- */

/* It works by stamps, so it covers loads and write-throughs in flight too. After a gap the entries
 * only expire, so that they can still stand in for a failed load. */
static void drop_everything(struct invalidator *invalidator, const struct notice *notice) {
    struct cache *cache = invalidator->cache;
    bool gap = notice->kind == NOTICE_GAP;
    if (gap)
        validity_note_gap(catalog_of(invalidator), cache, clock_now());
    else
        cache->purged = purges_tick(&catalog_of(invalidator)->purges, clock_now());
    pass_on(invalidator, notice, gap ? NOTICE_GAP : NOTICE_PREFIX, invalidator->map.keys->head);
}

static void drop_key(struct invalidator *invalidator, const struct notice *notice,
                     struct text key) {
    if (!owns(invalidator, key))
        return;
    epoch_enter();
    struct probe probe = store_probe(invalidator->cache->store, key);
    struct stripe *stripe = loader_begin_write(invalidator->loader, &probe);
    struct transaction transaction;
    store_begin(&transaction, &probe, clock_now());
    store_remove(&transaction, REMOVED_EXPLICIT);
    store_end(&transaction);
    write_order_outdate(stripe, &probe);
    loader_end_write(stripe, &probe, true);
    epoch_leave();
    epoch_throttle();
    pass_on(invalidator, notice, NOTICE_KEY, key);
}

static bool try_purge(struct invalidator *invalidator, const struct notice *notice) {
    if (!catalog_purge_tag(catalog_of(invalidator), invalidator->cache, notice->tag))
        return false;
    pass_on(invalidator, notice, NOTICE_TAG, text_of(""));
    return true;
}

/* ---- Chores ---- */

static size_t filter_bit(const struct invalidator *invalidator, struct text source_key) {
    return hash_key(&catalog_of(invalidator)->secret, source_key.data, source_key.length) %
           FILTER_BITS;
}

static void free_chore(struct chore *chore) {
    list_remove(&chore->link);
    reserve_release(sizeof *chore + chore->notice.text.length);
    free(chore);
}

/* Accepts NULL. */
static void free_batch(struct chore_batch *batch) {
    if (!batch)
        return;
    list_move_all(&batch->keys, &batch->prefixes);
    list_move_all(&batch->keys, &batch->tags);
    LIST_EACH (node, &batch->keys)
        free_chore(CONTAINER_OF(node, struct chore, link));
    reserve_release(sizeof *batch);
    free(batch);
}

static struct chore_batch *create_batch(void) {
    struct chore_batch *batch = calloc(1, sizeof *batch);
    if (!batch)
        return NULL;
    reserve_charge(sizeof *batch);
    list_init(&batch->keys);
    list_init(&batch->prefixes);
    list_init(&batch->tags);
    return batch;
}

static void add_chore(struct invalidator *invalidator, const struct notice *notice) {
    if (!invalidator->waiting)
        invalidator->waiting = create_batch();
    struct chore_batch *batch = invalidator->waiting;
    bool has_room = batch && batch->count < CHORES_MAX;
    struct chore *chore = has_room ? malloc(sizeof *chore + notice->text.length) : NULL;
    if (!chore) {
        struct notice everything = *notice;
        everything.kind = NOTICE_PREFIX;
        drop_everything(invalidator, &everything);
        free_batch(batch);
        invalidator->waiting = NULL;
        return;
    }
    reserve_charge(sizeof *chore + notice->text.length);
    chore->notice = *notice;
    chore->notice.text.data = chore->bytes;
    if (notice->kind != NOTICE_TAG)
        text_put(chore->bytes, notice->text);
    batch->count++;
    if (notice->kind == NOTICE_KEY) {
        size_t bit = filter_bit(invalidator, notice->text);
        batch->filter[bit / 64] |= (uint64_t)1 << (bit % 64);
        list_append(&batch->keys, &chore->link);
    } else {
        list_append(notice->kind == NOTICE_TAG ? &batch->tags : &batch->prefixes, &chore->link);
    }
}

/* Whether the running batch covers one of this larder's keys. */
static bool is_covered(struct text key, const void *context) {
    const struct invalidator *invalidator = context;
    struct chore_batch *batch = invalidator->running;
    char bytes[SOURCE_KEY_MAX];
    struct text source_key = key_map_forward(&invalidator->map, key, bytes);
    if (!source_key.data || !owns(invalidator, key))
        return false;
    LIST_EACH (node, &batch->prefixes)
        if (text_starts_with(source_key, CONTAINER_OF(node, struct chore, link)->notice.text))
            return true;
    size_t bit = filter_bit(invalidator, source_key);
    if (!(batch->filter[bit / 64] >> (bit % 64) & 1))
        return false;
    LIST_EACH (node, &batch->keys)
        if (text_equal(source_key, CONTAINER_OF(node, struct chore, link)->notice.text))
            return true;
    return false;
}

static bool entry_is_covered(void *invalidator, const struct entry *entry) {
    return is_covered(entry->key, invalidator);
}

static void start_batch(struct invalidator *invalidator) {
    struct chore_batch *batch = invalidator->waiting;
    invalidator->running = batch;
    invalidator->waiting = NULL;
    batch->scanning = !list_empty(&batch->keys) || !list_empty(&batch->prefixes);
    if (batch->scanning && invalidator->cache->source)
        loader_outdate_where(invalidator->loader, is_covered, invalidator);
}

static void scan_a_little(struct invalidator *invalidator, struct chore_batch *batch) {
    int64_t until = clock_microseconds() + WORK_MICROSECONDS;
    while (batch->scanning && clock_microseconds() < until) {
        epoch_enter();
        batch->scanning = catalog_scan(catalog_of(invalidator), &batch->cursor, clock_now(),
                                       entry_is_covered, invalidator);
        epoch_leave();
        epoch_throttle();
    }
}

static void finish_batch(struct invalidator *invalidator, struct chore_batch *batch) {
    list_move_all(&batch->keys, &batch->prefixes);
    LIST_EACH (node, &batch->keys)
        pass_on_scanned(invalidator, &CONTAINER_OF(node, struct chore, link)->notice);
    if (batch->heard_at)
        invalidator->cache->heard_at = batch->heard_at;
    free_batch(batch);
    invalidator->running = NULL;
}

bool invalidator_work(struct invalidator *invalidator) {
    if (!invalidator_has_chores(invalidator))
        return true;
    if (!invalidator->running)
        start_batch(invalidator);
    struct chore_batch *batch = invalidator->running;
    LIST_EACH (node, &batch->tags) {
        struct chore *chore = CONTAINER_OF(node, struct chore, link);
        if (!try_purge(invalidator, &chore->notice))
            break;
        free_chore(chore);
    }
    scan_a_little(invalidator, batch);
    if (batch->scanning)
        return true;
    if (!list_empty(&batch->tags))
        return false;
    finish_batch(invalidator, batch);
    return true;
}

/* ---- Notices ---- */

static void apply_key(struct invalidator *invalidator, const struct notice *notice) {
    struct found_keys found;
    if (!key_map_back(&invalidator->map, notice->text, &found)) {
        add_chore(invalidator, notice);
        return;
    }
    /* This cache made the change itself, by a write-through, and holds the new value. */
    if (notice->writer && notice->writer == invalidator->cache->writer && found.count == 1)
        return;
    for (size_t i = 0; i < found.count; i++)
        drop_key(invalidator, notice, found.keys[i]);
}

void invalidator_apply(struct invalidator *invalidator, const struct notice *notice) {
    if (is_needless_echo(invalidator, notice))
        return;
    if (notice->kind == NOTICE_GAP)
        cache_count(invalidator->cache, COUNT_FOLLOW_GAPS);
    if (notice->kind == NOTICE_KEY) {
        apply_key(invalidator, notice);
    } else if (notice->kind == NOTICE_TAG) {
        if (!try_purge(invalidator, notice))
            add_chore(invalidator, notice);
    } else if (text_starts_with(invalidator->map.head, notice->text)) {
        drop_everything(invalidator, notice);
    } else if (text_starts_with(notice->text, invalidator->map.head)) {
        add_chore(invalidator, notice);
    }
}

void invalidator_heard(struct invalidator *invalidator, int64_t moment) {
    if (invalidator->waiting)
        invalidator->waiting->heard_at = moment;
    else if (invalidator->running)
        invalidator->running->heard_at = moment;
    else
        invalidator->cache->heard_at = moment;
}

void invalidator_cut_off(struct invalidator *invalidator, uint64_t source) {
    struct notice notice = {.path = {source}, .path_length = source != 0};
    pass_on(invalidator, &notice, NOTICE_GAP, invalidator->map.keys->head);
}

void invalidator_init(struct invalidator *invalidator, struct loader *loader, struct cache *cache,
                      const struct cache_config *settings, struct feed_plan plan) {
    *invalidator = (struct invalidator){.loader = loader, .cache = cache, .plan = plan};
    key_map_init(&invalidator->map, &settings->keys, text_of(plan.template));
}

void invalidator_destroy(struct invalidator *invalidator) {
    free_batch(invalidator->running);
    free_batch(invalidator->waiting);
}
