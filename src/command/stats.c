#include "command/stats.h"

#include <stdlib.h>

#include "command/dump.h"
#include "monitor/report.h"

struct client_report {
    struct report report;
    struct session *session;
    const struct request *request;
};

static const struct group {
    const char *name;
    void (*fill)(struct report *report);
} groups[] = {
    {"", report_general},          {"caches", report_caches}, {"conns", report_connections},
    {"hotkeys", report_hotkeys},   {"sizing", report_sizing}, {"items", report_items},
    {"settings", report_settings}, {"sizes", report_sizes},   {"slabs", report_slabs},
};

static void add(struct report *report, const char *name, const char *value) {
    struct client_report *client = CONTAINER_OF(report, struct client_report, report);
    protocol_stat(&client->session->output, client->request, name, text_of(value));
}

/* The binary protocol has no such lines: it ends the list, or says "not found". */
static void conclude(struct session *session, const struct request *request, bool succeeded,
                     const char *line) {
    if (request->dialect != DIALECT_BINARY)
        output_line(&session->output, line);
    else if (succeeded)
        protocol_end_stats(&session->output, request);
    else
        protocol_reply_status(&session->output, request, STATUS_NOT_FOUND);
}

static void dump_detail(struct session *session, const struct request *request) {
    char *dump = detail_dump(session->engine->monitor.detail);
    if (!dump) {
        protocol_reply_status(&session->output, request, STATUS_NO_MEMORY);
    } else if (request->dialect == DIALECT_BINARY) {
        protocol_stat(&session->output, request, "detailed", text_of(dump));
        protocol_end_stats(&session->output, request);
    } else {
        output_write(&session->output, text_of(dump));
    }
    free(dump);
}

static void command_detail(struct session *session, const struct request *request,
                           struct text verb) {
    if (!engine_config(session->engine)->dump_enabled) {
        conclude(session, request, false, "CLIENT_ERROR stats detail not allowed");
    } else if (text_is(verb, "dump")) {
        dump_detail(session, request);
    } else if (text_is(verb, "on") || text_is(verb, "off")) {
        session->engine->monitor.detail->enabled = text_is(verb, "on");
        conclude(session, request, true, "OK");
    } else {
        conclude(session, request, false, "CLIENT_ERROR usage: stats detail on|off|dump");
    }
}

/* Returns the error line, or NULL if the dump has begun. */
static const char *dump_class(struct session *session, struct text words) {
    struct text class_word = text_next_word(&words);
    struct text limit_word = text_next_word(&words);
    uint32_t class_number = 0;
    uint32_t limit = 0;
    if (!engine_config(session->engine)->dump_enabled)
        return "CLIENT_ERROR stats cachedump not allowed";
    if (!limit_word.length)
        return "CLIENT_ERROR bad command line";
    if (!text_to_u32(class_word, &class_number) || !text_to_u32(limit_word, &limit))
        return "CLIENT_ERROR bad command line format";
    if (class_number >= SLAB_CLASSES)
        return "CLIENT_ERROR Illegal slab id";
    /* Every entry is in class 1, and a limit of 0 asks for all of them. */
    uint64_t most = 0;
    if (class_number == 1)
        most = limit ? limit : UINT64_MAX;
    dump_begin(session, DUMP_CACHE, most);
    return NULL;
}

static const struct group *find_group(struct text name) {
    for (const struct group *group = groups; group < groups + COUNT_OF(groups); group++)
        if (text_is(name, group->name))
            return group;
    return NULL;
}

void stats_execute(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text name = text_next_word(&words);
    const struct group *group = find_group(name);
    const char *error = NULL;
    if (group && group->fill == report_hotkeys && !engine_config(session->engine)->dump_enabled) {
        error = "CLIENT_ERROR stats hotkeys not allowed";
    } else if (group) {
        struct client_report client = {
            {add, &session->engine->monitor, session->executor->now, NULL}, session, request};
        group->fill(&client.report);
        protocol_end_stats(&session->output, request);
    } else if (text_is(name, "reset")) {
        monitor_reset(&session->engine->monitor);
        conclude(session, request, true, "RESET");
    } else if (text_is(name, "detail")) {
        command_detail(session, request, text_next_word(&words));
    } else {
        error = text_is(name, "cachedump") && request->dialect != DIALECT_BINARY
                    ? dump_class(session, words)
                    : "ERROR";
    }
    if (error)
        conclude(session, request, false, error);
}
