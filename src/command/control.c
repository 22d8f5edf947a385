#include "command/control.h"

#include <signal.h>
#include <stdio.h>
#include <unistd.h>

#include "base/log.h"
#include "catalog/memory_limits.h"
#include "command/delete_prefix.h"
#include "command/delete_tag.h"
#include "command/dump.h"
#include "command/help.h"
#include "command/read.h"
#include "command/stats.h"
#include "command/watch_command.h"

enum { VERBOSITY_MAX = 2, MEMLIMIT_LEAST = 8, MEMLIMIT_MOST = 1000000000 };

static bool first_number(struct text words, uint32_t *number) {
    return text_to_u32(text_next_word(&words), number);
}

static void set_verbosity(struct session *session, const struct request *request) {
    uint32_t level = 0;
    bool valid = first_number(request->words, &level);
    if (valid)
        log_set_verbosity((unsigned)min_u64(level, VERBOSITY_MAX));
    protocol_reply_status(&session->output, request, valid ? STATUS_OK : STATUS_MALFORMED);
}

static const char *objection_to(const struct catalog *catalog, uint32_t mebibytes) {
    return mebibytes > MEMLIMIT_MOST ? "input value is megabytes not bytes"
                                     : memory_limits_objection(catalog->config, mebibytes * MIB);
}

static void set_memory_limit(struct session *session, const struct request *request) {
    struct engine *engine = session->engine;
    uint32_t mebibytes = 0;
    bool valid = first_number(request->words, &mebibytes);
    const char *objection = objection_to(engine->catalog, mebibytes);
    if (!valid) {
        session_say(session, request, "ERROR");
    } else if (mebibytes < MEMLIMIT_LEAST) {
        session_say(session, request, "MEMLIMIT_TOO_SMALL cannot set maxbytes to less than 8m");
    } else if (objection) {
        char line[128];
        snprintf(line, sizeof line, "MEMLIMIT_ADJUST_FAILED %s", objection);
        session_say(session, request, line);
    } else {
        memory_limits_set_memory(&engine->catalog->limits, mebibytes * MIB);
        monitor_restart_sizing(&engine->monitor);
        log_line(LOG_VERBOSE, "memory limit set to %u MiB", mebibytes);
        session_say(session, request, "OK");
    }
}

static void shut_down(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text mode = text_next_word(&words);
    if (!engine_config(session->engine)->shutdown_enabled) {
        session_say(session, request, "SERVER_ERROR: shutdown not enabled");
    } else if (words.length || (mode.length && !text_is(mode, "graceful"))) {
        session_say(session, request, "CLIENT_ERROR invalid shutdown mode");
    } else {
        session->state = SESSION_CLOSING;
        kill(getpid(), mode.length ? SIGUSR1 : SIGINT);
    }
}

static void refresh_certificates(struct session *session, const struct request *request) {
    struct engine *engine = session->engine;
    struct error error;
    bool refreshed = engine->refresh_certificates(engine->server, &error);
    if (!refreshed)
        log_line(LOG_ALWAYS, "refresh_certs failed: %s", error.text);
    char line[sizeof error.text + 64] = "OK";
    if (!refreshed)
        snprintf(line, sizeof line, "Error loading the certificates: %.*s",
                 (int)strcspn(error.text, "\r\n"), error.text);
    session_say(session, request, line);
}

/* All entries are in class 1. Returns false if the list is not valid. */
static bool read_classes(struct text list, bool *includes_ours) {
    *includes_ours = text_is(list, "all") || text_is(list, "hash");
    if (*includes_ours)
        return true;
    for (const char *at = list.data, *end = at + list.length, *comma; at < end; at = comma + 1) {
        comma = memchr(at, ',', (size_t)(end - at));
        if (!comma)
            comma = end;
        uint32_t number = 0;
        if (!text_to_u32((struct text){at, (size_t)(comma - at)}, &number) || !number ||
            number >= SLAB_CLASSES)
            return false;
        *includes_ours |= number == 1;
    }
    return true;
}

/* Returns the reply, or NULL if a dump has begun. Expired entries are reclaimed whatever the
 * crawler is told. */
static const char *command_crawler(struct session *session, struct text verb,
                                   struct text argument) {
    bool keys_only = text_is(verb, "mgdump");
    bool includes_ours = false;
    uint32_t number = 0;
    if (!argument.length) {
        if (!text_is(verb, "enable") && !text_is(verb, "disable"))
            return "ERROR";
        session->engine->monitor.crawler_enabled = text_is(verb, "enable");
        return "OK";
    }
    if (text_is(verb, "sleep") || text_is(verb, "tocrawl"))
        return text_to_u32(argument, &number) ? "OK" : "CLIENT_ERROR bad command line format";
    if (!keys_only && !text_is(verb, "metadump") && !text_is(verb, "crawl"))
        return "ERROR";
    if (!read_classes(argument, &includes_ours))
        return "BADCLASS invalid class id";
    if (text_is(verb, "crawl"))
        return "OK";
    if (!engine_config(session->engine)->dump_enabled)
        return keys_only ? "ERROR key dump not allowed" : "ERROR metadump not allowed";
    dump_begin(session, keys_only ? DUMP_KEYS : DUMP_METADATA, includes_ours ? UINT64_MAX : 0);
    return NULL;
}

static void crawler(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text verb = text_next_word(&words);
    struct text argument = text_next_word(&words);
    const char *reply = words.length ? "ERROR" : command_crawler(session, verb, argument);
    if (reply)
        session_say(session, request, reply);
}

/* There are no slabs and no LRU to tune. What would be a no-op is acknowledged. */
static void tune_slabs(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text verb = text_next_word(&words);
    struct text argument = text_next_word(&words);
    uint32_t level = 0;
    bool valid = text_to_u32(argument, &level) || words.length;
    if (text_is(verb, "reassign"))
        session_say(session, request, "CLIENT_ERROR slab reassignment disabled");
    else if (!text_is(verb, "automove") || !argument.length)
        session_say(session, request, "ERROR");
    else
        protocol_reply_status(&session->output, request, valid ? STATUS_OK : STATUS_MALFORMED);
}

static void tune_lru(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text verb = text_next_word(&words);
    bool known = text_is(verb, "tune") || text_is(verb, "mode") || text_is(verb, "temp_ttl");
    session_say(session, request, known && words.length ? "OK" : "ERROR");
}

/* Two of extstore's settings mean something here. The others are acknowledged. */
static bool set_extstore(struct flash_tier *tier, struct text name, struct text argument) {
    static const char *const idle[] = {"compact_under",  "drop_under", "drop_unread",
                                       "free_memchunks", "low_ttl",    "max_sleep",
                                       "recache_rate"};
    uint32_t number = 0;
    if (text_is(name, "max_frag"))
        return argument.length > 0;
    if (!text_to_u32(argument, &number))
        return false;
    for (size_t i = 0; i < COUNT_OF(idle); i++)
        if (text_is(name, idle[i]))
            return true;
    if (tier && text_is(name, "item_size"))
        flash_tier_set(tier, number, tier->after);
    if (tier && text_is(name, "item_age"))
        flash_tier_set(tier, tier->min_size, max_i64((int64_t)number * 1000, 1));
    return text_is(name, "item_size") || text_is(name, "item_age");
}

static void tune_extstore(struct session *session, const struct request *request) {
    struct text words = request->words;
    struct text name = text_next_word(&words);
    bool valid = set_extstore(session->engine->catalog->flash, name, text_next_word(&words));
    session_say(session, request, valid ? "OK" : "ERROR");
}

static void move_clock(struct session *session, const struct request *request) {
    uint32_t seconds = 0;
    bool valid = session->engine->debug_commands && first_number(request->words, &seconds);
    if (valid) {
        clock_advance((int64_t)seconds * 1000);
        executor_end(session->executor);
        executor_begin(session->executor);
    }
    session_say(session, request, valid ? "OK" : "ERROR");
}

static void help(struct session *session, const struct request *request);

static void force_compression(struct session *session, const struct request *request) {
    if (session->engine->debug_commands)
        session->engine->catalog->compression.forced = true;
    session_say(session, request, session->engine->debug_commands ? "OK" : "ERROR");
}

static void force_flash(struct session *session, const struct request *request) {
    struct flash_tier *tier =
        session->engine->debug_commands ? session->engine->catalog->flash : NULL;
    if (tier)
        tier->forced = true;
    session_say(session, request, tier ? "OK" : "ERROR");
}

static const struct {
    const char *name;
    void (*execute)(struct session *session, const struct request *request);
    const char *arguments, *summary; /* for help, which leaves out a command that has neither */
} controls[] = {
    {"cache_memlimit", set_memory_limit, "<megabytes>", "Change the memory limit"},
    {"debugcompress", force_compression, NULL, NULL},
    {"debugflash", force_flash, NULL, NULL},
    {"debugtime", move_clock, NULL, NULL},
    {"delete_prefix", delete_prefix_begin, "<prefix>", "Remove the entries under a prefix"},
    {"delete_tag", delete_tag_begin, "<tag>", "Remove the entries with a tag"},
    {"extstore", tune_extstore, "<setting> <value>", "Change which values go to flash"},
    {"help", help, "[command]", "List the commands, or show one"},
    {"lru", tune_lru, "<setting> <value>...", "Accepted, and has no effect"},
    {"lru_crawler", crawler, "metadump|mgdump all", "List every key"},
    {"refresh", read_refresh, "<key>", "Load a key again from its upstream"},
    {"refresh_certs", refresh_certificates, "", "Read the TLS certificates again"},
    {"shutdown", shut_down, "[graceful]", "Stop the server, if started with -A"},
    {"slabs", tune_slabs, "automove <level>", "Accepted, and has no effect"},
    {"verbosity", set_verbosity, "<level>", "Set how much is logged, from 0 to 2"},
    {"watch", watch_command_begin, "[stream]...", "Show events as they happen"},
};

static void help(struct session *session, const struct request *request) {
    struct help_list list = {0};
    for (size_t i = 0; protocol_command_help(i).name; i++)
        help_add(&list, protocol_command_help(i));
    for (size_t i = 0; i < COUNT_OF(controls); i++)
        if (controls[i].summary)
            help_add(&list, (struct command_help){controls[i].name, controls[i].arguments,
                                                  controls[i].summary});
    help_reply(&list, session, request);
}

static void execute_named(struct session *session, const struct request *request) {
    for (size_t i = 0; i < COUNT_OF(controls); i++) {
        if (text_is(request->key, controls[i].name)) {
            controls[i].execute(session, request);
            return;
        }
    }
    protocol_reply_status(&session->output, request, STATUS_UNKNOWN_COMMAND);
}

static enum status flush(struct session *session, const struct request *request) {
    struct engine *engine = session->engine;
    int64_t now = session->executor->now;
    engine_count(engine, SERVER_CMD_FLUSH, 1);
    if (!engine_config(engine)->flush_enabled)
        return STATUS_FORBIDDEN;
    engine_flush(engine, request->exptime > 0 ? engine_deadline(request->exptime, now) : now, now);
    epoch_throttle();
    return STATUS_OK;
}

static enum status log_in(struct session *session, const struct request *request) {
    struct engine *engine = session->engine;
    if (!engine->credentials)
        return STATUS_UNKNOWN_COMMAND;
    if (request->operation == OP_MECHANISMS)
        return STATUS_OK;
    bool accepted = credentials_check(engine->credentials, request->key, request->value);
    engine_count(engine, SERVER_AUTH_CMDS, 1);
    engine_count(engine, SERVER_AUTH_ERRORS, !accepted);
    session->parser.locked = !accepted;
    return accepted ? STATUS_OK : STATUS_LOGIN_FAILED;
}

void control_execute(struct session *session, const struct request *request) {
    enum status status = STATUS_OK;
    switch (request->operation) {
    case OP_NOTHING:
        return;
    case OP_STATS:
        stats_execute(session, request);
        return;
    case OP_CONTROL:
        execute_named(session, request);
        return;
    case OP_FLUSH:
        status = flush(session, request);
        break;
    case OP_MECHANISMS:
    case OP_LOGIN:
        status = log_in(session, request);
        break;
    default:
        break;
    }
    protocol_reply_status(&session->output, request, status);
    session->failed = request->options & WITH_CLOSE;
    if (session->failed || request->operation == OP_QUIT)
        session->state = SESSION_CLOSING;
}
