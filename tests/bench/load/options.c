#include "options.h"

#include "../common/data.h"
#include "../common/tool.h"

#include <stdio.h>
#include <stdlib.h>

#define FIELD(name) offsetof(struct options, name)

static const struct number_option {
    const char *name;
    size_t offset;
    uint32_t initial, least, most;
    const char *help;
} number_options[] = {
    {"--port", FIELD(port), 0, 1, UINT16_MAX, "the server's port on 127.0.0.1"},
    {"--connections", FIELD(connections), 1, 1, 100000, "connections, all opened before timing"},
    {"--depth", FIELD(depth), 1, 1, 4096, "requests sent together on a connection"},
    {"--rate", FIELD(rate), 0, 0, UINT32_MAX, "most operations a second; 0 is no limit"},
    {"--milliseconds", FIELD(milliseconds), 0, 0, UINT32_MAX, "stop after this long"},
    {"--count", FIELD(count), 0, 0, UINT32_MAX, "stop after this many operations"},
    {"--patience", FIELD(patience), 30, 1, 3600, "seconds of silence that count as a failure"},
    {"--keys", FIELD(keys), 1, 1, UINT32_MAX, "number of keys"},
    {"--first", FIELD(first), 0, 0, UINT32_MAX, "number of the first key"},
    {"--stride", FIELD(stride), 1, 1, UINT32_MAX, "distance between key numbers"},
    {"--sequential", FIELD(sequential), 0, 0, 1, "1 takes keys in turn, 0 uniformly at random"},
    {"--groups", FIELD(groups), 1, 1, DATA_GROUPS_MAX, "key prefixes, from 000- up in hexadecimal"},
    {"--seed", FIELD(seed), 0, 0, UINT32_MAX, "seed of the random choices"},
    {"--size", FIELD(size), 100, DATA_KEY_SIZE, DATA_VALUE_MAX, "bytes in a value"},
    {"--max-size", FIELD(max_size), 0, 0, DATA_VALUE_MAX,
     "sizes are log-uniform up to this, and fixed per key; for appends, where a value restarts"},
    {"--sets", FIELD(sets), 0, 0, 100, "percentage of a mix's requests that are sets"},
    {"--multiget", FIELD(multiget), 1, 1, MULTIGET_MAX, "keys in each get of a mix"},
    {"--ttl", FIELD(ttl), 3600, 0, UINT32_MAX, "seconds that an item lives"},
    {"--short-ttl", FIELD(short_ttl), 1, 1, UINT32_MAX, "see --long-every"},
    {"--long-every", FIELD(long_every), 1, 1, UINT32_MAX,
     "keys whose number this does not divide get --short-ttl"},
    {"--lossy", FIELD(lossy), 0, 0, 1,
     "1 counts misses and out-of-memory replies, 0 fails on them"},
    {"--tls", FIELD(tls), 0, 0, 1, "1 connects with TLS, and accepts any certificate"},
};

static const struct {
    const char *name;
    const char *help;
} workloads[] = {
    [WORKLOAD_MIX] = {"mix", "gets and sets (the default)"},
    [WORKLOAD_ASIDE] = {"aside", "get, and set on a miss, over one connection"},
    [WORKLOAD_COUNTERS] = {"counters", "incr"},
    [WORKLOAD_APPENDS] = {"appends", "append --size bytes, with one get in ten"},
    [WORKLOAD_DELETES] = {"deletes", "set and delete in turn, with one get in five"},
    [WORKLOAD_HTTP] = {"http", "GET /KEY from an HTTP cache"},
};

static const char *const protocols[] = {
    [PROTOCOL_TEXT] = "text",
    [PROTOCOL_META] = "meta",
    [PROTOCOL_BINARY] = "binary",
};

static uint32_t *field_of(struct options *options, const struct number_option *option) {
    return (uint32_t *)((char *)options + option->offset);
}

static _Noreturn void print_help(void) {
    puts("usage: load --port PORT [OPTION VALUE]...\n"
         "Loads a server, checks every reply, and prints the result as JSON.\n");
    for (const struct number_option *option = number_options;
         option < number_options + COUNT_OF(number_options); option++)
        printf("  %-15s %s (%u)\n", option->name, option->help, option->initial);
    puts("  --watch         a process whose CPU time is the server's; may be repeated\n"
         "  --trace         a file of key numbers, one a line, to take in order; - is the input\n"
         "  --protocol      text (the default); or meta or binary, for a plain mix\n"
         "  --values        a file of values (values.h) for mix and aside, in place of --size\n"
         "  --workload      one of:");
    for (size_t i = 0; i < COUNT_OF(workloads); i++)
        printf("      %-11s %s\n", workloads[i].name, workloads[i].help);
    exit(EXIT_SUCCESS);
}

static enum workload_kind workload_named(const char *name) {
    for (size_t i = 0; i < COUNT_OF(workloads); i++)
        if (strcmp(name, workloads[i].name) == 0)
            return (enum workload_kind)i;
    tool_fail("there is no workload \"%s\"; see --help", name);
}

static enum protocol protocol_named(const char *name) {
    for (size_t i = 0; i < COUNT_OF(protocols); i++)
        if (strcmp(name, protocols[i]) == 0)
            return (enum protocol)i;
    tool_fail("there is no protocol \"%s\"; see --help", name);
}

static void set_number(struct options *options, const char *name, const char *value) {
    for (size_t i = 0; i < COUNT_OF(number_options); i++) {
        const struct number_option *option = &number_options[i];
        if (strcmp(name, option->name) == 0) {
            *field_of(options, option) = tool_number(name, value, option->least, option->most);
            return;
        }
    }
    tool_fail("there is no option \"%s\"; see --help", name);
}

static void set_option(struct options *options, const char *name, const char *value) {
    if (strcmp(name, "--workload") == 0) {
        options->workload = workload_named(value);
    } else if (strcmp(name, "--protocol") == 0) {
        options->protocol = protocol_named(value);
    } else if (strcmp(name, "--trace") == 0) {
        options->trace = value;
    } else if (strcmp(name, "--values") == 0) {
        options->values = value;
    } else if (strcmp(name, "--watch") == 0) {
        if (options->watched_count == WATCHED_MAX)
            tool_fail("--watch may be given at most %d times", WATCHED_MAX);
        options->watched[options->watched_count++] = tool_number(name, value, 1, INT32_MAX);
    } else {
        set_number(options, name, value);
    }
}

static void check(const struct options *options) {
    if (!options->port)
        tool_fail("--port is required; see --help");
    if (!options->milliseconds && !options->count && !options->trace)
        tool_fail("one of --milliseconds, --count and --trace must say when to stop");
    if (options->max_size && options->max_size < options->size)
        tool_fail("--max-size is below --size");
    if (options->values && options->workload != WORKLOAD_MIX && options->workload != WORKLOAD_ASIDE)
        tool_fail("--values needs the workload mix or aside");
    if (options->groups & (options->groups - 1))
        tool_fail("--groups must be a power of two");
    if (options->workload == WORKLOAD_ASIDE && (options->connections > 1 || !options->lossy))
        tool_fail("the workload aside needs --lossy 1 and a single connection");
    bool plain_mix = options->workload == WORKLOAD_MIX && options->multiget == 1 && !options->lossy;
    if (options->protocol != PROTOCOL_TEXT && (!plain_mix || options->values))
        tool_fail("meta and binary need the workload mix, without --multiget, --lossy or --values");
}

void options_parse(struct options *options, int argc, char **argv) {
    *options = (struct options){0};
    for (size_t i = 0; i < COUNT_OF(number_options); i++)
        *field_of(options, &number_options[i]) = number_options[i].initial;
    for (int i = 1; i < argc; i += 2) {
        if (strcmp(argv[i], "--help") == 0)
            print_help();
        if (i + 1 == argc)
            tool_fail("%s needs a value", argv[i]);
        set_option(options, argv[i], argv[i + 1]);
    }
    check(options);
}
