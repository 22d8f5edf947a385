#include "command/dump.h"

#include <inttypes.h>
#include <stdlib.h>

#include "command/key_operations.h"

#define CACHEDUMP_BYTES_MAX (2 * MIB)

struct dump {
    struct job job;
    struct catalog_cursor cursor;
    struct session *session;
    enum dump_format format;
    uint64_t entries_left;
    size_t bytes; /* of a cachedump */
};

static void list_metadata(struct session *session, const struct entry *entry) {
    char key[TEXT_PERCENT_SIZE(KEY_MAX)];
    struct result result;
    plan_describe(&result, session->executor, entry);
    int64_t expiry =
        result.deadline == CLOCK_NEVER ? -1 : engine_unix_time(result.deadline, result.now);
    output_format(&session->output,
                  "key=%s exp=%" PRId64 " la=%" PRId64 " cas=%" PRIu64
                  " fetch=%s cls=1 size=%" PRIu32 " flags=%" PRIu32 "\n",
                  text_percent_encode(key, entry->key), expiry,
                  engine_unix_time(result.accessed, result.now), result.cas,
                  result.fetched ? "yes" : "no", entry_plain_size(entry), result.flags);
}

static void list_key(struct session *session, const struct entry *entry) {
    char encoded[TEXT_BASE64_SIZE(KEY_MAX)];
    if (text_is_word(entry->key))
        output_format(&session->output, "mg %.*s\r\n", (int)entry->key.length, entry->key.data);
    else
        output_format(&session->output, "mg %.*s b\r\n",
                      (int)(text_put_base64(encoded, entry->key) - encoded), encoded);
}

static void list_item(struct dump *dump, const struct entry *entry) {
    struct output *output = &dump->session->output;
    char key[TEXT_PERCENT_SIZE(KEY_MAX)];
    int64_t deadline = entry_deadline(entry);
    size_t before = output->copied;
    output_format(
        output, "ITEM %s [%" PRIu32 " b; %" PRId64 " s]\r\n", text_as_word(key, entry->key),
        entry->value.length,
        deadline == CLOCK_NEVER ? 0 : engine_unix_time(deadline, dump->session->executor->now));
    dump->bytes += output->copied - before;
    if (dump->bytes >= CACHEDUMP_BYTES_MAX)
        dump->entries_left = 0;
}

static bool visit(void *context, const struct entry *entry) {
    struct dump *dump = context;
    if (!dump->entries_left || entry->marks & ENTRY_ABSENT ||
        entry_expiry(entry) <= dump->session->executor->now)
        return false;
    dump->entries_left--;
    if (dump->format == DUMP_METADATA)
        list_metadata(dump->session, entry);
    else if (dump->format == DUMP_KEYS)
        list_key(dump->session, entry);
    else
        list_item(dump, entry);
    return false;
}

static enum job_state step(struct job *job, struct session *session) {
    struct dump *dump = CONTAINER_OF(job, struct dump, job);
    if (dump->entries_left &&
        catalog_scan(session->engine->catalog, &dump->cursor, session->executor->now, visit, dump))
        return JOB_BUSY;
    output_line(&session->output, dump->format == DUMP_KEYS ? "EN" : "END");
    return JOB_DONE;
}

static void end(struct job *job) {
    free(CONTAINER_OF(job, struct dump, job));
}

void dump_begin(struct session *session, enum dump_format format, uint64_t limit) {
    struct dump *dump = malloc(sizeof *dump);
    if (!dump) {
        output_line(&session->output, "SERVER_ERROR out of memory");
        return;
    }
    *dump = (struct dump){.job = {.step = step, .end = end},
                          .session = session,
                          .format = format,
                          .entries_left = limit};
    if (format != DUMP_CACHE)
        output_line(&session->output, "OK");
    session->job = &dump->job;
}
