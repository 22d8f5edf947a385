#include "model.h"

#include <stdlib.h>

#include "memory/pool.h"
#include "memory/reserve.h"
#include "validator.h"

#define EXPECT(condition) ((void)((condition) || model->broken || (model->broken = #condition)))

enum { KEYS = 4096, VALUE_MOST = 300000, VALIDATE_EVERY = 512, BURST = 64 };

/* The time, and the totals of new values written by then. */
struct stamp {
    int64_t time;
    uint64_t bytes, entries;
};

/* `entry` has no pointers: its key, value and validator follow from the number and the version. */
struct slot {
    bool present;
    uint32_t version;
    struct entry entry;
    uint64_t assigned_cas; /* the last that the store chose */
    struct stamp written;
    bool promised; /* the limits have not been changed since it was written */
};

struct model {
    const uint8_t *program, *end;
    struct store *store;
    struct store_settings config;
    int64_t now;
    uint32_t versions;
    uint64_t present;
    uint32_t writing; /* the key that must survive the current write, or KEYS */
    bool writes_new_value;
    uint64_t bytes_written, entries_written;
    const char *broken;
    struct model_tally *tally;
    struct slot slots[KEYS];
    char pattern[VALUE_MOST + 256];
};

static uint32_t next(struct model *model) {
    return model->program < model->end ? *model->program++ : 0;
}

static uint32_t next_key(struct model *model) {
    uint32_t low = next(model);
    uint32_t high = next(model);
    return high & 0x80 ? low % 16 : (high << 8 | low) % KEYS;
}

static struct text make_key(char key[KEY_MAX], uint32_t number) {
    memset(key, 'k', KEY_MAX);
    memcpy(key, &number, sizeof number);
    return (struct text){key, number % 61 ? 4 + number % 29 : KEY_MAX};
}

static uint32_t number_of(struct text key) {
    uint32_t number = 0;
    memcpy(&number, key.data, sizeof number);
    return number;
}

static struct text pattern(const struct model *model, uint32_t version, size_t length) {
    return (struct text){model->pattern + version % 251, length};
}

static void forget(struct model *model, struct slot *slot) {
    model->present -= slot->present;
    slot->present = false;
}

static bool is_promised(const struct model *model, const struct slot *slot) {
    uint64_t max_items = model->config.max_items;
    return slot->promised && model->now - slot->written.time < model->config.min_age &&
           5 * (model->bytes_written - slot->written.bytes) < model->config.memory &&
           (!max_items || 5 * (model->entries_written - slot->written.entries) < max_items);
}

/* The store rounds towards young, and may stamp an entry together with the next one written. */
static bool is_surely_old(const struct model *model, const struct slot *slot) {
    uint64_t max_items = model->config.max_items;
    return model->now - slot->entry.accessed > model->config.min_age + 100 ||
           model->bytes_written - slot->written.bytes > model->config.memory / 4 + VALUE_MOST ||
           (max_items && model->entries_written - slot->written.entries > max_items / 4 + 1);
}

static bool holds_an_old_entry(const struct model *model) {
    for (const struct slot *slot = model->slots; slot < model->slots + KEYS; slot++)
        if (slot->present && slot != &model->slots[model->writing] && is_surely_old(model, slot))
            return true;
    return false;
}

/* Promise 8. A store with many segments in 2 MiB can be left with nothing else to evict. */
static void check_eviction(struct model *model, const struct slot *slot) {
    EXPECT(!is_promised(model, slot) || !holds_an_old_entry(model));
    model->tally->evictions_under_min_age += model->config.min_age && slot->promised;
    model->tally->young_evictions += is_promised(model, slot);
}

static void on_change(void *context, const struct entry *entry, enum entry_change change) {
    struct model *model = context;
    uint32_t number = number_of(entry->key);
    struct slot *slot = &model->slots[number];
    if (change == ENTRY_ADDED && model->writes_new_value) {
        model->bytes_written += entry->size;
        model->entries_written++;
    }
    /* Flushed entries are announced late, and the old versions of a key after the new. */
    if (change == ENTRY_ADDED || change == REMOVED_QUIETLY || !slot->present ||
        slot->entry.cas != entry->cas)
        return;
    EXPECT((change == REMOVED_EXPIRED) == (entry_expiry(&slot->entry) <= model->now) ||
           slot->entry.idle);
    EXPECT(change != REMOVED_SIZE ||
           (model->config.policy != POLICY_NONE && number != model->writing));
    if (change == REMOVED_SIZE)
        check_eviction(model, slot);
    model->tally->evictions += change == REMOVED_SIZE;
    model->tally->expiries += change == REMOVED_EXPIRED;
    forget(model, slot);
}

static bool same_value(struct model *model, const struct slot *slot, const struct value *got) {
    const struct value *want = &slot->entry.value;
    if (got->length != want->length || got->dictionary != want->dictionary ||
        got->on_flash != want->on_flash || got->stored.length != want->stored.length)
        return false;
    if (got->on_flash)
        return got->location == want->location;
    return text_equal(got->stored, pattern(model, slot->version, want->stored.length));
}

static void compare(struct model *model, const struct slot *slot, enum lookup lookup,
                    const struct entry *got) {
    const struct entry *want = &slot->entry;
    EXPECT((lookup != LOOKUP_MISSING) == slot->present);
    if (lookup == LOOKUP_MISSING || !slot->present)
        return;
    EXPECT(same_value(model, slot, &got->value));
    EXPECT(got->validator.length == want->validator.length);
    EXPECT(!want->validator.length ||
           text_equal(got->validator, pattern(model, slot->version, want->validator.length)));
    EXPECT(got->tags.length == want->tags.length);
    EXPECT(!want->tags.length ||
           text_equal(got->tags, pattern(model, slot->version, want->tags.length)));
    EXPECT(got->cas == want->cas && got->flags == want->flags && got->deadline == want->deadline &&
           got->cutoff == want->cutoff);
    EXPECT(got->marks == want->marks && got->stamp == want->stamp && got->idle == want->idle &&
           got->grace == want->grace);
    EXPECT(got->written == want->written && got->retry_at == want->retry_at &&
           got->failures == want->failures && got->owner == want->owner);
    /* Access times are rounded down, so an idle entry may go a little early and never late. */
    EXPECT(lookup == LOOKUP_EXPIRED || entry_expiry(want) > model->now);
    EXPECT(lookup == LOOKUP_FOUND || entry_expiry(want) <= model->now + (want->idle ? 64 : 0));
}

static void read_key(struct model *model, uint32_t number) {
    char key[KEY_MAX];
    struct probe probe = store_probe(model->store, make_key(key, number));
    struct entry entry;
    store_find_hint(&probe);
    store_prefetch_for_read(&probe);
    enum lookup lookup = store_read(&probe, model->now, true, &entry);
    compare(model, &model->slots[number], lookup, &entry);
    if (lookup == LOOKUP_FOUND)
        model->slots[number].entry.accessed = model->now;
    else
        store_note_miss(&probe);
    model->tally->hits += lookup == LOOKUP_FOUND;
}

static struct entry make_entry(struct model *model, uint32_t version, uint32_t size,
                               uint32_t fields) {
    static const uint32_t lengths[] = {0,    1,    30,   100,  100,  273,  500,  900,
                                       1500, 2500, 3900, 4090, 4095, 4096, 9000, 70000};
    struct entry entry = {
        .value = value_plain(
            pattern(model, version, size == 255 ? VALUE_MOST : lengths[size % 16] + size / 64),
            NULL),
        .deadline = CLOCK_NEVER,
        .accessed = model->now};
    if (fields & 1)
        entry.flags = version * 2654435761U;
    if (fields & 2)
        entry.deadline = model->now + ((int64_t)50 << (version % 24));
    if ((fields & 12) == 12)
        entry.idle = 200 + version % 5000;
    if (fields % 7 == 3)
        entry.grace = version % 3000;
    if (fields % 11 == 5)
        entry.cutoff = model->now + 1 + version % 9000;
    /* The store does not look into a value, so any bytes can pass for compressed ones. */
    if (fields % 5 == 1) {
        entry.value.dictionary = (uint16_t)(1 + version % VALUE_DICTIONARY_MAX);
        entry.value.length = 1U << version % 31;
    }
    if (fields % 13 == 2) {
        entry.value.on_flash = true;
        entry.value.location = version * 0x9e3779b97f4a7c15U;
    }
    /* A client may choose the CAS value. No two versions get the same. */
    if (fields < 224 && fields % 13 == 7)
        entry.cas = UINT64_MAX - version;
    if (fields < 224)
        return entry;
    entry.validator = pattern(model, version, version % 256);
    entry.written = entry.retry_at = model->now;
    entry.failures = entry.marks = (uint8_t)(version % 4);
    entry.stamp = (uint64_t)version << 20;
    entry.tags = pattern(model, version, version % 257 * sizeof(uint64_t));
    entry.owner = (uint64_t)version << 31;
    return entry;
}

static void put(struct model *model, struct transaction *transaction, struct slot *slot,
                struct entry *entry, uint32_t version, enum put_kind kind) {
    model->writing = (uint32_t)(slot - model->slots);
    model->writes_new_value = kind == PUT_WRITE;
    bool chosen_cas = kind == PUT_WRITE && entry->cas;
    uint64_t old_cas = slot->entry.cas;
    struct slot before = *slot;
    /* Keeps the observer from taking the old version's removal for this one's. */
    slot->entry.cas = kind == PUT_WRITE ? 0 : old_cas;
    if (!store_put(transaction, entry, kind)) {
        EXPECT(model->config.policy == POLICY_NONE);
        model->tally->refusals++;
        *slot = before;
        return;
    }
    EXPECT(kind == PUT_WRITE ? entry->cas > slot->assigned_cas || chosen_cas
                             : entry->cas == old_cas);
    if (kind == PUT_WRITE && !chosen_cas)
        slot->assigned_cas = entry->cas;
    model->present += !slot->present;
    slot->present = true;
    slot->version = version;
    slot->entry = *entry;
    if (kind == PUT_WRITE) {
        slot->written = (struct stamp){model->now, model->bytes_written, model->entries_written};
        slot->promised = true;
    }
    slot->entry.accessed = kind == PUT_AMEND ? before.entry.accessed : model->now;
}

/* The slot keeps its version, so the new form must be cut from the same bytes. It is no longer than
 * the old, as only hot values grow, and those within a bound of their own. */
static void recode(struct model *model, struct transaction *transaction, struct slot *slot,
                   const struct value *like) {
    struct entry entry = transaction->old;
    if (entry.value.on_flash)
        return;
    size_t length = min_u64(like->stored.length, entry.value.stored.length / 2);
    entry.value =
        (struct value){.stored = pattern(model, slot->version, length),
                       .length = entry.value.length,
                       .dictionary = (uint16_t)(1 + model->versions % VALUE_DICTIONARY_MAX)};
    if (value_place(&entry.value) == VALUE_IN_BLOB) {
        entry.value.blob = blob_copy(entry.value.stored.data, length);
        entry.value.stored.data = entry.value.blob->data;
    }
    put(model, transaction, slot, &entry, slot->version, PUT_AMEND);
    blob_release(entry.value.blob);
}

/* RECODE gives a value another form, as compression does. */
enum change { WRITE, TOUCH, DELETE, RECODE };

static void change_key(struct model *model, uint32_t number, enum change change, uint32_t size,
                       uint32_t fields) {
    char key[KEY_MAX];
    struct slot *slot = &model->slots[number];
    struct probe probe = store_probe(model->store, make_key(key, number));
    struct entry entry = make_entry(model, ++model->versions, size, fields);
    struct blob *blob = change == WRITE && value_place(&entry.value) == VALUE_IN_BLOB
                            ? blob_copy(entry.value.stored.data, entry.value.stored.length)
                            : NULL;
    if (blob)
        entry.value.stored.data = (entry.value.blob = blob)->data;
    struct transaction transaction;
    store_begin(&transaction, &probe, model->now);
    compare(model, slot, transaction.lookup, &transaction.old);
    if (change == WRITE) {
        put(model, &transaction, slot, &entry, model->versions, PUT_WRITE);
    } else if (change == DELETE) {
        store_remove(&transaction, REMOVED_EXPLICIT);
        EXPECT(!slot->present);
    } else if (change == RECODE) {
        if (transaction.lookup == LOOKUP_FOUND)
            recode(model, &transaction, slot, &entry.value);
    } else if (transaction.lookup == LOOKUP_FOUND) {
        struct entry touched = transaction.old;
        touched.deadline = entry.deadline;
        put(model, &transaction, slot, &touched, slot->version, PUT_ACCESS);
    }
    store_end(&transaction);
    model->writing = KEYS;
    blob_release(blob);
    EXPECT(!model->config.max_items || model->present <= model->config.max_items);
}

static void maintain(struct model *model) {
    for (uint32_t segment = 0; segment < store_segment_count(model->store); segment++)
        while (store_maintain(model->store, segment, model->now))
            epoch_throttle();
    for (const struct slot *slot = model->slots; slot < model->slots + KEYS; slot++) {
        int64_t end = entry_end(&slot->entry);
        EXPECT(!slot->present || end == CLOCK_NEVER ||
               model->now < end + max_i64(2000, (end - slot->entry.accessed) / 16));
    }
}

struct scan {
    struct model *model;
    uint32_t divisor;
    uint64_t seen;
};

static bool visit(void *context, const struct entry *entry) {
    struct scan *scan = context;
    scan->seen++;
    return number_of(entry->key) % scan->divisor == 0;
}

static void remove_some(struct model *model, uint32_t divisor) {
    struct scan scan = {model, divisor, 0};
    uint64_t present = model->present;
    for (struct store_cursor cursor = {0};
         store_scan(model->store, &cursor, model->now, visit, &scan, REMOVED_EXPLICIT);)
        epoch_throttle();
    EXPECT(scan.seen == present);
    for (uint32_t number = 0; number < KEYS; number += divisor)
        EXPECT(!model->slots[number].present);
}

static void flush(struct model *model) {
    for (struct slot *slot = model->slots; slot < model->slots + KEYS; slot++)
        forget(model, slot);
    store_flush(model->store, model->now);
}

static void change_limits(struct model *model, uint32_t choice) {
    if (model->config.policy == POLICY_NONE)
        return;
    for (struct slot *slot = model->slots; slot < model->slots + KEYS; slot++)
        slot->promised = false;
    uint64_t memory = (2 + choice % 4) * MIB;
    store_set_limit(model->store, (int64_t)memory);
    model->config.memory = memory;
    model->config.policy = choice & 4 ? POLICY_LRU : POLICY_TINYLFU;
    model->config.max_items = choice & 8 ? 0 : 1 + choice * choice / 32;
    model->config.segments = 1U << choice / 16 % 3;
    store_configure(model->store, &model->config);
    /* Some steps are left out, so that the count is not always a power of two. */
    for (uint32_t steps = choice / 64; steps && store_adjust_segments(model->store, model->now);)
        steps--;
    store_settle(model->store, model->now, REMOVED_SIZE);
}

/* As when buffers need room for a moment, which is no exception to promise 8. */
static void dip_limit(struct model *model) {
    int64_t memory = (int64_t)model->config.memory;
    store_set_limit(model->store, memory / 2);
    store_settle(model->store, model->now, REMOVED_SIZE);
    store_set_limit(model->store, memory);
}

static void validate(struct model *model) {
    struct store_usage usage = STORE_USAGE_NONE;
    store_usage(model->store, model->now, &usage);
    EXPECT(usage.items == model->present);
    /* A store that cannot evict may find its index grown, or a block's end wasted, after it has
     * admitted a write. */
    EXPECT(usage.charged <= usage.limit + (model->config.policy == POLICY_NONE ? 128 * KIB : 0));
    if (!model->broken)
        model->broken = validate_store(model->store);
}

static void do_something_rare(struct model *model, uint32_t choice) {
    if (choice < 4)
        flush(model);
    else if (choice < 12)
        change_limits(model, next(model));
    else if (choice < 24)
        remove_some(model, 2 + choice % 7);
    else if (choice < 28)
        model->now += (int64_t)1 << next(model) % 28;
    else if (choice < 40)
        dip_limit(model);
    else
        maintain(model);
}

static void step(struct model *model) {
    uint32_t choice = next(model);
    if (choice == 255) {
        do_something_rare(model, next(model));
        return;
    }
    uint32_t number = next_key(model);
    if (choice < 110) {
        read_key(model, number);
    } else if (choice < 120) {
        model->now += number % 200;
    } else {
        uint32_t size = next(model);
        uint32_t fields = next(model);
        for (uint32_t i = 0; i < (choice == 254 ? BURST : 1); i++) {
            change_key(model, (number + i) % KEYS,
                       choice < 135   ? DELETE
                       : choice < 145 ? TOUCH
                       : choice < 150 ? RECODE
                                      : WRITE,
                       size, fields);
            epoch_throttle();
        }
    }
}

static void run(struct model *model) {
    uint64_t random = 0;
    for (size_t i = 0; i < sizeof model->pattern; i += 8)
        memcpy(model->pattern + i, &(uint64_t){random_next(&random)}, 8);
    epoch_enter();
    for (unsigned steps = 1; model->program < model->end && !model->broken; steps++) {
        step(model);
        if (steps % VALIDATE_EVERY == 0)
            validate(model);
    }
    validate(model);
    for (uint32_t number = 0; number < KEYS; number++)
        read_key(model, number);
    struct store_usage usage = STORE_USAGE_NONE;
    store_usage(model->store, model->now, &usage);
    model->tally->cleaned_blocks += usage.cleaned_blocks;
    epoch_leave();
}

const char *model_run(const uint8_t *program, size_t length, struct model_tally *tally) {
    struct model *model = calloc(1, sizeof *model);
    struct pool *pool = pool_create();
    INVARIANT(model && pool);
    model->program = program;
    model->end = program + length;
    model->tally = tally;
    model->now = 1000;
    model->writing = KEYS;
    uint32_t choice = next(model);
    model->config = (struct store_settings){.memory = (2 + choice % 3) * MIB,
                                            .policy = choice / 3 % 3,
                                            .segments = 1U << choice / 9 % 3,
                                            .max_items = choice / 27 % 3 ? 0 : 300};
    uint32_t seed = next(model);
    static const int64_t min_ages[] = {0, 2000, 60000, 60000};
    model->config.min_age = min_ages[seed % COUNT_OF(min_ages)];
    struct hash_secret secret;
    hash_secret_from_seed(&secret, seed);
    model->store =
        store_create(&model->config, pool, &secret,
                     (struct store_observer){.changed = on_change, .context = model}, model->now);
    INVARIANT(model->store);
    size_t reserve = reserve_used();
    run(model);
    store_destroy(model->store);
    pool_destroy(pool);
    EXPECT(reserve_used() == reserve);
    const char *broken = model->broken;
    free(model);
    return broken;
}

const char *model_run_seeded(unsigned seed, struct model_tally *tally) {
    static uint8_t program[60000];
    uint64_t random = seed;
    for (size_t i = 0; i < sizeof program; i++)
        program[i] = (uint8_t)random_next(&random);
    program[0] = (uint8_t)seed;
    return model_run(program, sizeof program, tally);
}
