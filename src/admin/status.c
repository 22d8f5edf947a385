#include "admin/status.h"

#include <inttypes.h>

#include "config/encoding.h"
#include "monitor/report.h"

struct json_report {
    struct report report;
    struct body *body;
    const char *separator;
};

/* Keys may hold any bytes. In one that is not UTF-8, those beyond ASCII are shown as %XX. */
static void write_string(struct body *body, const char *string) {
    bool is_utf8 = encoding_is_utf8(text_of(string));
    body_print(body, "\"");
    for (const char *at = string; *at; at++) {
        unsigned char byte = (unsigned char)*at;
        if (byte < ' ' || strchr("\"\\<>&", byte))
            body_print(body, "\\u%04x", byte);
        else if (byte >= 0x80 && !is_utf8)
            body_print(body, "%%%02X", byte);
        else
            body_add(body, (struct text){at, 1});
    }
    body_print(body, "\"");
}

static void add_pair(struct report *report, const char *name, const char *value) {
    struct json_report *json = CONTAINER_OF(report, struct json_report, report);
    body_print(json->body, "%s[", json->separator);
    write_string(json->body, name);
    body_print(json->body, ",");
    write_string(json->body, value);
    body_print(json->body, "]");
    json->separator = ",";
}

static void write_group(struct body *body, struct engine *engine, const char *name,
                        void (*fill)(struct report *report)) {
    struct json_report json = {{add_pair, &engine->monitor, clock_now(), NULL}, body, ""};
    body_print(body, "\"%s\":[", name);
    fill(&json.report);
    body_print(body, "],");
}

static void write_history(struct body *body, const struct history *history) {
    int64_t wall_offset = clock_wall() - clock_now();
    body_print(body, "\"history\":[");
    for (size_t i = 0; i < history->count; i++) {
        const struct history_point *point = &history->points[i];
        body_print(body,
                   "%s{\"at\":%" PRId64 ",\"hits\":%" PRIu64 ",\"misses\":%" PRIu64
                   ",\"writes\":%" PRIu64 ",\"bytes\":%" PRIu64 ",\"limit\":%" PRIu64 "}",
                   i ? "," : "", point->at + wall_offset, point->hits, point->misses, point->writes,
                   point->bytes, point->limit);
    }
    body_print(body, "]");
}

void status_write(struct body *body, struct engine *engine, const struct history *history) {
    body_print(body, "{");
    write_group(body, engine, "general", report_general);
    write_group(body, engine, "caches", report_caches);
    write_group(body, engine, "sizing", report_sizing);
    if (!engine->credentials && engine_config(engine)->dump_enabled &&
        !engine_config(engine)->tls.enabled)
        write_group(body, engine, "hotkeys", report_hotkeys);
    write_history(body, history);
    body_print(body, "}");
}
