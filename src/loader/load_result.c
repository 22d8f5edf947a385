/* What an upstream's reply does to the store, and what the waiters are told. */
#include "loader/flight_table.h"

enum { BACK_OFF_FIRST = 1000, BACK_OFF_MOST = 60000, FAILURES_COUNTED = 16 };

/* The key's place in the store, open for one change. */
struct key_update {
    struct cache *cache;
    const struct config *config;
    struct transaction transaction;
    int64_t now;
};

bool load_result_hold_value(struct entry *entry) {
    if (!entry->blob || !blob_try_retain(entry->blob))
        entry->blob = blob_copy(entry->value.data, entry->value.length);
    if (entry->blob)
        entry->value.data = entry->blob->data;
    return entry->blob != NULL;
}

static void read_reply(struct flight *flight, const struct upstream_reply *reply, int64_t now) {
    struct entry previous = flight->entry;
    struct entry *entry = &flight->entry;
    if (reply->status == UPSTREAM_NOT_MODIFIED && previous.blob) {
        /* A 304 that gives no lifetime renews the one that the value came with. */
        bool renews =
            reply->ttl == UPSTREAM_NO_TTL && previous.deadline != CLOCK_NEVER && previous.written;
        *entry = (struct entry){.blob = previous.blob,
                                .flags = previous.flags,
                                .cas = previous.cas,
                                .validator = previous.validator};
        entry->deadline = renews
                              ? clock_after(now, max_i64(previous.deadline - previous.written, 0))
                              : CLOCK_NEVER;
    } else {
        blob_release(previous.blob);
        *entry = (struct entry){.deadline = CLOCK_NEVER};
        if (reply->status != UPSTREAM_OK) {
            flight->status = reply->status == UPSTREAM_NOT_FOUND ? LOAD_NOT_FOUND : LOAD_FAILED;
            return;
        }
        blob_retain(reply->value);
        entry->blob = reply->value;
        entry->flags =
            reply->has_flags ? reply->flags : (uint32_t)flight->call.source->settings->flags;
    }
    flight->status = LOAD_FOUND;
    entry->value = (struct text){entry->blob->data, entry->blob->length};
    entry->accessed = now;
    if (reply->validator.length)
        entry->validator = reply->validator;
    if (reply->ttl != UPSTREAM_NO_TTL)
        entry->deadline = clock_after(now, reply->ttl);
}

static void store_value(struct key_update *update, struct flight *flight) {
    struct transaction *transaction = &update->transaction;
    struct entry *entry = &flight->entry;
    bool unchanged = transaction->slot && entry->cas == transaction->old.cas;
    cache_stamp(update->cache, entry, update->now);
    if (entry->validator.length)
        entry->written = update->now;
    if (transaction->lookup == LOOKUP_FOUND)
        entry->owner = transaction->old.owner;
    /* A 304 brings nothing back: delete_prefix may have removed the entry since it was asked for.
     */
    bool keepable = (transaction->slot || !entry->cas) && entry->deadline > update->now &&
                    cache_fits(update->config, flight->call.request.key.length, entry->value.length,
                               entry->flags);
    if (keepable && store_put(transaction, entry,
                              !unchanged        ? PUT_LOAD
                              : flight->awaited ? PUT_ACCESS
                                                : PUT_AMEND)) {
        if (!unchanged)
            cache_count(update->cache, COUNT_TOTAL_ITEMS);
    } else {
        entry->cas = 0;
        store_remove(transaction, REMOVED_REPLACED);
    }
}

static void store_absence(struct key_update *update) {
    int64_t ttl = update->cache->config->negative_ttl;
    store_remove(&update->transaction, REMOVED_EXPLICIT);
    /* Nothing could evict it to make room for a value. */
    if (!ttl || store_policy(update->cache->store) == POLICY_NONE)
        return;
    /* A removal and a put, because the old value is not replaced by anything a client can see. */
    const struct probe *probe = update->transaction.probe;
    store_end(&update->transaction);
    store_begin(&update->transaction, probe, update->now);
    struct entry absence = {.deadline = clock_after(update->now, ttl),
                            .marks = ENTRY_ABSENT,
                            .cache = update->cache->id};
    store_put(&update->transaction, &absence, PUT_LOAD);
}

static void back_off(struct key_update *update, struct flight *flight) {
    struct entry entry = update->transaction.old;
    entry.failures = (uint8_t)min_u64(entry.failures + 1U, FAILURES_COUNTED);
    int64_t first = min_i64(update->cache->config->refresh_after_write, BACK_OFF_FIRST);
    uint64_t most = min_u64((uint64_t)first << (entry.failures - 1), BACK_OFF_MOST);
    entry.retry_at =
        update->now + (int64_t)(most - random_next(&flight->call.worker->random) % (most / 2 + 1));
    store_put(&update->transaction, &entry, PUT_AMEND);
}

static void survive_failure(struct key_update *update, struct flight *flight) {
    const struct entry *old = &update->transaction.old;
    if (update->transaction.lookup == LOOKUP_FOUND) {
        if (update->cache->config->refresh_after_write)
            back_off(update, flight);
    } else if (update->transaction.lookup == LOOKUP_EXPIRED &&
               update->cache->config->stale_if_error && entry_end(old) > update->now) {
        flight->entry = *old;
        flight->stale = load_result_hold_value(&flight->entry);
        if (flight->stale)
            flight->status = LOAD_FOUND;
    }
}

void load_result_apply(struct flight *flight, const struct upstream_reply *reply) {
    struct key_update update = {.cache = flight->call.source->cache,
                                .config = flight->call.worker->loader->catalog->config,
                                .now = clock_now()};
    read_reply(flight, reply, update.now);
    if (list_empty(&flight->link)) {
        flight->entry.cas = 0;
    } else {
        struct probe probe = store_probe(update.cache->store, flight->call.request.key);
        store_begin(&update.transaction, &probe, update.now);
        if (flight->status == LOAD_FOUND)
            store_value(&update, flight);
        else if (flight->status == LOAD_NOT_FOUND)
            store_absence(&update);
        else
            survive_failure(&update, flight);
        store_end(&update.transaction);
    }
    if (flight->status == LOAD_FOUND && !flight->entry.cas)
        flight->entry.cas = flight->call.worker->loader->unstored_cas++;
    flight->entry.key = flight->call.request.key;
    flight->entry.validator = (struct text){0};
}
