/* What an upstream's reply does to the store, and what the waiters are told. */
#include <stdlib.h>

#include "catalog/validity.h"
#include "loader/flight_table.h"

/* The key's place in the store, open for one change. */
struct key_update {
    struct cache *cache;
    const struct config *config;
    struct transaction transaction;
    struct memory_limits *limits;
    int64_t now;
    const struct value *compressed; /* the form in which to store a loaded value, or NULL */
};

/* The upstream may shorten the time that an expired value stands in, and never lengthens it. */
static uint32_t limit_grace(uint32_t grace, const struct upstream_reply *reply) {
    if (!reply->has_stale_limit)
        return grace;
    return (uint32_t)min_i64(grace, max_i64(reply->stale_limit, 0));
}

static void read_reply(struct flight *flight, const struct upstream_reply *reply, int64_t now) {
    struct entry previous = flight->entry;
    struct entry *entry = &flight->entry;
    uint32_t grace = (uint32_t)flight->call.source->settings->stale_if_error;
    if (reply->status == UPSTREAM_NOT_MODIFIED && previous.validator.length) {
        /* A 304 that gives no lifetime renews the one that the value came with. */
        bool renews =
            reply->ttl == UPSTREAM_NO_TTL && previous.deadline != CLOCK_NEVER && previous.written;
        *entry = (struct entry){.value = previous.value,
                                .flags = previous.flags,
                                .cas = previous.cas,
                                .validator = previous.validator};
        entry->deadline = renews
                              ? clock_after(now, max_i64(previous.deadline - previous.written, 0))
                              : CLOCK_NEVER;
        if (!reply->has_stale_limit)
            grace = previous.grace;
    } else {
        value_release(&previous.value);
        *entry = (struct entry){.deadline = CLOCK_NEVER};
        if (reply->status != UPSTREAM_OK) {
            flight->status = reply->status == UPSTREAM_NOT_FOUND ? LOAD_NOT_FOUND : LOAD_FAILED;
            return;
        }
        blob_retain(reply->value);
        entry->value = value_of_blob(reply->value);
        entry->flags =
            reply->has_flags ? reply->flags : (uint32_t)flight->call.source->settings->flags;
    }
    flight->status = LOAD_FOUND;
    entry->accessed = now;
    entry->grace = limit_grace(grace, reply);
    if (reply->validator.length)
        entry->validator = reply->validator;
    if (reply->ttl != UPSTREAM_NO_TTL)
        entry->deadline = clock_after(now, reply->ttl);
}

/* Gives the outcome its tags and stamp, and decides whether a purge has overtaken it. `confirmed`
 * is the entry that a 304 speaks of, if that is still there. Returns whether it may be kept. */
static bool check_tags(struct flight *flight, const struct upstream_reply *reply,
                       const struct entry *confirmed, int64_t now) {
    struct catalog *catalog = flight->call.worker->loader->catalog;
    struct entry *entry = &flight->entry;
    bool is_304 = reply->status == UPSTREAM_NOT_MODIFIED;
    /* If the entry has gone, so have its tags, and a purge of one of them may be why. */
    bool unknown = reply->tags_unreadable || (is_304 && !confirmed);
    entry->key = flight->call.request.key;
    entry->tags = is_304 && confirmed && !reply->tags.length ? confirmed->tags : reply->tags;
    entry->stamp = flight->stamp;
    flight->outdated = !validity_check_arrival(catalog, entry, now) ||
                       (unknown && catalog->purges.last_tick > flight->stamp);
    if (!entry->tags.length && !validity_needs_stamp(catalog_route(catalog, entry->key)))
        entry->stamp = 0;
    if (unknown)
        entry->tags = TAGS_UNKNOWN;
    return !flight->outdated && !unknown;
}

/* The waiters get the value as it came, whatever form it is stored in. */
static bool put_value(struct key_update *update, struct entry *entry, enum put_kind kind) {
    struct value for_waiters = entry->value;
    if (update->compressed)
        entry->value = *update->compressed;
    bool stored = store_put(&update->transaction, entry, kind) ||
                  memory_limits_put_again(update->limits, &update->transaction, entry, kind);
    entry->value = for_waiters;
    return stored;
}

/* Returns false if the allocator refuses. */
static bool take_stored_value(struct entry *entry, const struct entry *stored) {
    struct value value = stored->value;
    if (!value_hold(&value))
        return false;
    value_release(&entry->value);
    entry->value = value;
    return true;
}

static void store_value(struct key_update *update, struct flight *flight,
                        const struct upstream_reply *reply) {
    struct transaction *transaction = &update->transaction;
    struct entry *entry = &flight->entry;
    bool unchanged = transaction->slot && entry->cas == transaction->old.cas;
    bool current = check_tags(flight, reply, unchanged ? &transaction->old : NULL, update->now);
    uint32_t grace = entry->grace; /* which the upstream may have shortened */
    cache_set_lifetimes(update->cache, entry, update->now);
    entry->grace = grace;
    if (entry->validator.length)
        entry->written = update->now;
    if (transaction->lookup == LOOKUP_FOUND)
        entry->owner = transaction->old.owner;
    /* The location that a 304 confirms may be out of date, and only the store knows the new one. */
    if (entry->value.on_flash)
        current = current && unchanged && take_stored_value(entry, &transaction->old);
    /* A 304 may renew only an entry that is still there: delete_prefix may have removed it while
     * the request was out. */
    bool keepable = current && (transaction->slot || !entry->cas) &&
                    entry->deadline > update->now &&
                    cache_fits(update->config, flight->call.request.key.length, entry->value.length,
                               entry->flags);
    enum put_kind kind = PUT_LOAD;
    if (unchanged)
        kind = flight->awaited ? PUT_ACCESS : PUT_AMEND;
    if (keepable && put_value(update, entry, kind)) {
        if (!unchanged)
            cache_count(update->cache, COUNT_TOTAL_ITEMS);
    } else {
        entry->cas = 0;
        store_remove(transaction, REMOVED_REPLACED);
    }
}

static void store_absence(struct key_update *update, struct flight *flight,
                          const struct upstream_reply *reply) {
    int64_t ttl = update->cache->config->negative_ttl;
    if (reply->ttl != UPSTREAM_NO_TTL)
        ttl = min_i64(ttl, reply->ttl);
    store_remove(&update->transaction, REMOVED_EXPLICIT);
    /* A removal and a put, because the old value is not replaced by anything a client can see. */
    const struct probe *probe = update->transaction.probe;
    store_end(&update->transaction);
    store_begin(&update->transaction, probe, update->now);
    bool current = check_tags(flight, reply, NULL, update->now);
    /* Under policy = none, nothing could evict it to make room for a value. */
    if (!current || !ttl || store_policy(update->cache->store) == POLICY_NONE)
        return;
    struct entry absence = {.deadline = clock_after(update->now, ttl),
                            .marks = ENTRY_ABSENT,
                            .stamp = flight->entry.stamp,
                            .tags = flight->entry.tags};
    store_put(&update->transaction, &absence, PUT_LOAD);
}

/* The count in the entry spaces out refreshes, and lets the value stand in at load_wait. */
static void count_failure(struct key_update *update, struct flight *flight, struct entry entry,
                          int64_t retry_after) {
    int64_t interval = update->cache->config->refresh_after_write;
    if (entry.failures < UINT8_MAX)
        entry.failures++;
    if (interval) {
        int64_t wait = back_off_refresh_wait(entry.failures, interval, retry_after,
                                             &flight->call.worker->random);
        entry.retry_at = clock_after(update->now, wait);
    }
    store_put(&update->transaction, &entry, PUT_AMEND);
}

/* Returns whether the key is left with a value that can stand in, now or once it has expired. */
static bool survive_failure(struct key_update *update, struct flight *flight,
                            const struct upstream_reply *reply) {
    struct transaction *transaction = &update->transaction;
    if (transaction->lookup == LOOKUP_MISSING)
        return false;
    if (reply->status == UPSTREAM_WITHDRAWN) {
        store_remove(transaction, REMOVED_EXPLICIT);
        return false;
    }
    struct entry kept = transaction->old;
    kept.grace = limit_grace(kept.grace, reply);
    if (transaction->lookup == LOOKUP_FOUND) {
        if (transaction->old.grace || update->cache->config->refresh_after_write)
            count_failure(update, flight, kept, reply->retry_after);
        return kept.grace != 0;
    }
    if (!may_stand_in(update->cache, &kept, update->now)) {
        store_remove(transaction, REMOVED_EXPIRED);
        return false;
    }
    flight->entry = kept;
    flight->stale = value_hold(&flight->entry.value);
    if (flight->stale)
        flight->status = LOAD_FOUND;
    /* Rewriting the entry at every failure would tell nothing new. */
    if (!kept.failures || kept.grace != transaction->old.grace)
        count_failure(update, flight, kept, reply->retry_after);
    return true;
}

static void update_back_off(struct flight *flight, const struct upstream_reply *reply, int64_t now,
                            bool has_stand_in) {
    struct failing_keys *failing = &flight->stripe->failing;
    if (reply->status < UPSTREAM_REFUSED) {
        back_off_forget(failing, flight->hash);
    } else if (flight->call.key_at_fault && !flight->call.source->retired) {
        back_off_note_failure(failing, flight->hash, now, reply->retry_after, has_stand_in,
                              &flight->call.worker->random);
        bool superseded = list_empty(&flight->link);
        if (superseded)
            back_off_end_wait(failing, flight->hash);
    }
}

/* Whether followers' copies may differ from what a refresh has found. `old` is NULL if the key had
 * no current entry. A value that cannot be compared cheaply counts as changed. */
static bool refresh_finds_change(const struct flight *flight, const struct upstream_reply *reply,
                                 const struct entry *old) {
    if (reply->status != UPSTREAM_OK && reply->status != UPSTREAM_NOT_FOUND)
        return reply->status == UPSTREAM_WITHDRAWN;
    if (!old)
        return true;
    bool was_absent = old->marks & ENTRY_ABSENT;
    if (was_absent || reply->status == UPSTREAM_NOT_FOUND)
        return was_absent != (reply->status == UPSTREAM_NOT_FOUND);
    const struct entry *fresh = &flight->entry;
    bool same_tags = old->tags.length == reply->tags.length &&
                     (!old->tags.length || text_equal(old->tags, reply->tags));
    return !same_tags || old->flags != fresh->flags || !value_is_plain(&old->value) ||
           !text_equal(value_bytes(&old->value), value_bytes(&fresh->value));
}

/* The waiters hear after the reply and the epoch have ended, and a larder among them wants tags. */
static void hold_tags(struct flight *flight) {
    struct text *tags = &flight->entry.tags;
    if (!tags_count(*tags))
        return;
    flight->tags = malloc(tags->length);
    if (!flight->tags) {
        *tags = TAGS_UNKNOWN;
        return;
    }
    reserve_charge(tags->length);
    tags->data = memcpy(flight->tags, tags->data, tags->length);
}

static void log_unreadable_tags(const struct flight *flight) {
    struct source *source = flight->call.source;
    log_limited(&source->log_limit,
                "[cache %s] a loaded value is not kept: it may have %d tags, and " TAG_RULE,
                source->settings->name, TAGS_MAX);
}

void load_result_apply(struct flight *flight, const struct upstream_reply *reply,
                       const struct value *compressed) {
    struct key_update update = {.compressed = compressed,
                                .cache = flight->call.source->cache,
                                .config = flight->call.worker->loader->catalog->config,
                                .limits = &flight->call.worker->loader->catalog->limits,
                                .now = clock_now()};
    bool has_stand_in = false;
    read_reply(flight, reply, update.now);
    if (reply->tags_unreadable && reply->ttl != 0)
        log_unreadable_tags(flight);
    if (list_empty(&flight->link)) {
        flight->entry.cas = 0;
        if (flight->status != LOAD_FAILED)
            check_tags(flight, reply, NULL, update.now);
    } else {
        struct probe probe = store_probe(update.cache->store, flight->call.request.key);
        store_begin(&update.transaction, &probe, update.now);
        struct entry old = update.transaction.old;
        bool had_entry = update.transaction.lookup == LOOKUP_FOUND;
        if (flight->status == LOAD_FOUND)
            store_value(&update, flight, reply);
        else if (flight->status == LOAD_NOT_FOUND)
            store_absence(&update, flight, reply);
        else
            has_stand_in = survive_failure(&update, flight, reply);
        store_end(&update.transaction);
        struct change_log *changes = &flight->call.worker->loader->catalog->changes;
        if (flight->refreshes && change_log_wanted(changes) &&
            refresh_finds_change(flight, reply, had_entry ? &old : NULL))
            change_log_announce(changes, NOTICE_KEY, probe.key);
    }
    update_back_off(flight, reply, update.now, has_stand_in);
    if (flight->status == LOAD_FOUND && !flight->entry.cas)
        flight->entry.cas = flight->call.worker->loader->unstored_cas++;
    flight->entry.key = flight->call.request.key;
    flight->entry.validator = (struct text){0};
    hold_tags(flight);
}
