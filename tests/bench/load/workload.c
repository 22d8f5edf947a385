#include "workload.h"

#include "../common/tool.h"
#include "requests.h"
#include "values.h"

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

enum { STATE_ABSENT, STATE_PRESENT, STATE_DELETED };

static uint32_t random_below(struct workload *workload, uint32_t bound) {
    return (uint32_t)((data_random(&workload->random) >> 32) * bound >> 32);
}

static struct item item_numbered(const struct workload *workload, uint32_t number) {
    uint32_t size = workload->options->values ? values_of_key(number).size
                                              : workload->sizes[data_mix(number) % SIZE_CHOICES];
    return (struct item){number & (workload->options->groups - 1), number, size};
}

static struct item item_at(const struct workload *workload, uint32_t index) {
    return item_numbered(workload, workload->options->first + index * workload->options->stride);
}

static struct item next_item(struct workload *workload) {
    const struct options *options = workload->options;
    uint64_t operation = workload->operations++;
    if (workload->trace)
        return item_numbered(workload, workload->trace[operation]);
    if (!options->sequential)
        return item_at(workload, random_below(workload, options->keys));
    if (workload->position == options->keys)
        workload->position = 0;
    return item_at(workload, workload->position++);
}

static void add_set(const struct workload *workload, struct batch *batch, struct item item) {
    const struct options *options = workload->options;
    uint32_t ttl = item.number % options->long_every ? options->short_ttl : options->ttl;
    if (options->protocol == PROTOCOL_META)
        request_meta_set(batch, item, ttl);
    else if (options->protocol == PROTOCOL_BINARY)
        request_binary_set(batch, item, ttl);
    else
        request_set(batch, item, ttl);
}

static void add_text_get(struct workload *workload, struct batch *batch) {
    struct item items[MULTIGET_MAX];
    size_t count = 0;
    do
        items[count++] = next_item(workload);
    while (count < workload->options->multiget && workload->operations < workload->limit);
    request_get(batch, items, count);
}

static void add_mixed(struct workload *workload, struct batch *batch) {
    const struct options *options = workload->options;
    if (random_below(workload, 100) < options->sets)
        add_set(workload, batch, next_item(workload));
    else if (options->protocol == PROTOCOL_META)
        request_meta_get(batch, next_item(workload));
    else if (options->protocol == PROTOCOL_BINARY)
        request_binary_get(batch, next_item(workload));
    else
        add_text_get(workload, batch);
}

/* The state is one more than the counter. */
static void add_count(const struct workload *workload, struct batch *batch, struct item item,
                      uint32_t *state) {
    if (*state == STATE_ABSENT)
        request_reset_counter(batch, item, workload->options->ttl);
    else
        request_increment(batch, item, *state);
    ++*state;
}

/* The state is the size of the value. */
static void add_append(struct workload *workload, struct batch *batch, struct item item,
                       uint32_t *state) {
    uint32_t piece = workload->options->size;
    item.size = *state;
    if (*state == STATE_ABSENT || *state + piece > workload->options->max_size) {
        item.size = *state = piece;
        add_set(workload, batch, item);
    } else if (random_below(workload, 10) == 0) {
        request_get(batch, &item, 1);
    } else {
        request_append(batch, item, piece);
        *state += piece;
    }
}

static void add_delete(struct workload *workload, struct batch *batch, struct item item,
                       uint32_t *state) {
    bool reads = random_below(workload, 5) == 0;
    if (reads && *state == STATE_PRESENT) {
        request_get(batch, &item, 1);
    } else if (reads && *state == STATE_DELETED) {
        request_get_absent(batch, item);
    } else if (*state == STATE_PRESENT) {
        request_delete(batch, item);
        *state = STATE_DELETED;
    } else {
        add_set(workload, batch, item);
        *state = STATE_PRESENT;
    }
}

static void add_owned(struct workload *workload, struct batch *batch, uint32_t connection) {
    const struct options *options = workload->options;
    uint32_t share = options->keys / options->connections;
    uint32_t index = connection * share + random_below(workload, share);
    struct item item = item_at(workload, index);
    workload->operations++;
    if (options->workload == WORKLOAD_COUNTERS)
        add_count(workload, batch, item, &workload->states[index]);
    else if (options->workload == WORKLOAD_APPENDS)
        add_append(workload, batch, item, &workload->states[index]);
    else
        add_delete(workload, batch, item, &workload->states[index]);
}

static bool missed_before(const struct batch *batch, const struct step *step) {
    for (const struct step *earlier = batch->steps; earlier < step; earlier++)
        if (earlier->missed && earlier->key_number == step->key_number)
            return true;
    return false;
}

/* Moves the batch just answered aside, and starts the next with what its misses call for. */
static void add_sets_for_misses(struct workload *workload, struct batch *batch) {
    struct batch answered = *batch;
    *batch = workload->answered;
    workload->answered = answered;
    batch->step_count = 0;
    for (size_t i = 0; i < answered.step_count; i++) {
        if (!answered.steps[i].missed)
            continue;
        struct item item = item_numbered(workload, answered.steps[i].key_number);
        if (missed_before(&answered, &answered.steps[i])) {
            workload->repeated_misses++;
            request_get(batch, &item, 1);
        } else {
            add_set(workload, batch, item);
        }
    }
}

void workload_next(struct workload *workload, struct batch *batch, uint32_t connection) {
    const struct options *options = workload->options;
    if (options->workload == WORKLOAD_ASIDE)
        add_sets_for_misses(workload, batch);
    else
        batch->step_count = 0;
    batch->checked = 0;
    for (uint32_t i = 0; i < options->depth && workload->operations < workload->limit; i++) {
        if (workload->states)
            add_owned(workload, batch, connection);
        else if (options->workload == WORKLOAD_HTTP)
            request_http(batch, next_item(workload));
        else
            add_mixed(workload, batch);
    }
}

static void read_trace(struct workload *workload, const char *path) {
    FILE *file = strcmp(path, "-") == 0 ? stdin : fopen(path, "re");
    if (!file)
        tool_fail("cannot open %s: %s", path, strerror(errno));
    size_t count = 0, capacity = 0;
    for (char line[32]; fgets(line, sizeof line, file); count++) {
        if (count == capacity) {
            capacity = 2 * capacity + KIB;
            workload->trace = tool_resize(workload->trace, capacity, sizeof *workload->trace);
        }
        line[strcspn(line, "\r\n")] = '\0';
        workload->trace[count] = tool_number("a line of the trace", line, 0, UINT32_MAX);
    }
    if (ferror(file) || !count)
        tool_fail("the trace %s is empty or unreadable", path);
    fclose(file);
    workload->limit = min_u64(workload->limit, count);
}

void workload_init(struct workload *workload, const struct options *options) {
    *workload = (struct workload){
        .options = options,
        .limit = options->count ? options->count : UINT64_MAX,
        .random = data_mix(options->seed),
    };
    double span = options->max_size ? (double)options->max_size / options->size : 1;
    for (size_t i = 0; i < SIZE_CHOICES; i++)
        workload->sizes[i] =
            (uint32_t)lround(options->size * pow(span, (double)i / (SIZE_CHOICES - 1)));
    if (options->values)
        values_read(options->values);
    if (options->trace)
        read_trace(workload, options->trace);
    if (options->workload == WORKLOAD_COUNTERS || options->workload == WORKLOAD_APPENDS ||
        options->workload == WORKLOAD_DELETES) {
        if (options->keys < options->connections)
            tool_fail("this workload needs at least one key for each connection");
        workload->states = tool_allocate(options->keys, sizeof *workload->states);
    }
}

void workload_free(struct workload *workload) {
    free(workload->trace);
    free(workload->states);
    batch_free(&workload->answered);
}
