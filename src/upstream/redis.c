/* The Redis driver. A load is PTTL, GET, PTTL, and the value gets the shorter of the two TTLs: if
 * the key is replaced in between, one of them is still the value's own. A transaction would be
 * exact, but a Redis that has reached `maxmemory` refuses to queue even reads.
 *
 * hiredis parses the replies, but is kept from the socket and from the value: it would buffer a
 * reply of any size, twice, before it could be refused. Where a value is announced, hiredis is
 * given an empty one and the decoder reads the real one. */
#include "upstream/drivers.h"

#ifdef HAVE_HIREDIS
#include <hiredis/hiredis.h>
#include <strings.h>

#include "upstream/batcher.h"
#include "upstream/stream.h"

enum { DEFAULT_PORT = 6379, NAME_SIZE = 4096 };

enum stage { STAGE_LOG_IN, STAGE_SELECT, STAGE_READY };

/* The lines that answer a load. */
enum step { STEP_TTL_BEFORE, STEP_VALUE, STEP_TTL_AFTER };

static bool parse_url(struct endpoint *endpoint, const char *string, struct error *error) {
    const struct url *url = &endpoint->url;
    if (!url_parse(&endpoint->url, string, DEFAULT_PORT, error))
        return false;
    if (url->has_credentials && !url->password[0])
        return error_set(error, "upstream: Redis takes :password@ or user:password@");
    endpoint->secure = strncasecmp(string, "rediss:", strlen("rediss:")) == 0;
    const char *path = url->path;
    const char *first = path + (*path == '/');
    struct text digits = {first, strspn(first, "0123456789")};
    endpoint->database = 0;
    if (digits.length && (!first[digits.length] || first[digits.length] == '/')) {
        if (!text_to_u32(digits, &endpoint->database))
            return error_set(error, "upstream: the database's number is too large");
        path = first + digits.length;
    }
    return stream_set_template(endpoint, path, error);
}

static bool put_count(struct evbuffer *output, char type, uint64_t count) {
    char line[TEXT_U64_MAX + 4] = {type};
    char *end = stpcpy(text_put_u64(line + 1, count), "\r\n");
    return evbuffer_add(output, line, (size_t)(end - line)) == 0;
}

static bool put_string(struct evbuffer *output, struct text string) {
    return put_count(output, '$', string.length) &&
           evbuffer_add(output, string.data, string.length) == 0 &&
           evbuffer_add(output, "\r\n", 2) == 0;
}

static bool put_number(struct evbuffer *output, uint64_t number) {
    char digits[TEXT_U64_MAX];
    return put_string(output,
                      (struct text){digits, (size_t)(text_put_u64(digits, number) - digits)});
}

static bool put_command(struct evbuffer *output, const char *name, uint64_t arguments) {
    return put_count(output, '*', 1 + arguments) && put_string(output, text_of(name));
}

static enum greeting greet(struct decoder *decoder, const struct endpoint *endpoint,
                           struct evbuffer *output) {
    const struct url *url = &endpoint->url;
    if (decoder->stage == STAGE_LOG_IN && !url->has_credentials)
        decoder->stage = STAGE_SELECT;
    bool added = false;
    if (decoder->stage == STAGE_LOG_IN)
        added = put_command(output, "AUTH", url->user[0] ? 2 : 1) &&
                (!url->user[0] || put_string(output, text_of(url->user))) &&
                put_string(output, text_of(url->password));
    else if (decoder->stage == STAGE_SELECT && endpoint->database)
        added = put_command(output, "SELECT", 1) && put_number(output, endpoint->database);
    else
        return GREETING_OVER;
    return added ? GREETING_SENT : GREETING_NO_MEMORY;
}

/* An error may repeat the command's arguments, so only the first word of one to AUTH is quoted. */
static enum decoded greeting_line(struct decoder *decoder, struct text line) {
    if (text_is(line, "+OK")) {
        decoder->stage++;
        return DECODED_REPLY;
    }
    if (line.data[0] != '-')
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    struct text message = {line.data + 1, line.length - 1};
    if (decoder->stage == STAGE_LOG_IN)
        decoder_blame(decoder, UPSTREAM_FAILED, "authentication failed", text_next_word(&message));
    else
        decoder_blame(decoder, UPSTREAM_FAILED, "cannot select the database", message);
    return DECODED_RUBBISH;
}

static bool put_key_command(struct evbuffer *output, const char *name, struct text key) {
    return put_command(output, name, 1) && put_string(output, key);
}

static bool put_load(struct evbuffer *output, struct text key) {
    return put_key_command(output, "PTTL", key) && put_key_command(output, "GET", key) &&
           put_key_command(output, "PTTL", key);
}

static bool put_write(struct evbuffer *output, struct text key,
                      const struct upstream_request *request) {
    bool expires = request->ttl != UPSTREAM_NO_TTL;
    uint64_t ttl = (uint64_t)min_i64(request->ttl, TTL_SECONDS_MAX * 1000);
    return put_command(output, "SET", expires ? 4 : 2) && put_string(output, key) &&
           put_count(output, '$', request->value->length) &&
           stream_put_value(output, request->value) &&
           (!expires || (put_string(output, text_of("PX")) && put_number(output, ttl)));
}

static const char *encode(const struct endpoint *endpoint, const struct upstream_request *request,
                          struct evbuffer *output) {
    char name[NAME_SIZE];
    struct text key = url_expand(name, sizeof name, text_of(endpoint->template), request, URL_RAW);
    if (!key.data)
        return "the template makes the key too long";
    bool added = false;
    if (request->operation == UPSTREAM_LOAD)
        added = put_load(output, key);
    else if (request->operation == UPSTREAM_WRITE)
        added = put_write(output, key, request);
    else
        added = put_key_command(output, "DEL", key);
    return added ? NULL : CAUSE_NO_MEMORY;
}

/* An ACL may forbid PING, or a setting hide it, and the refusal is as good a sign of life. */
static bool answers_probe(struct text line) {
    return text_is(line, "+PONG") || text_starts_with(line, text_of("-NOPERM")) ||
           text_starts_with(line, text_of("-ERR unknown command"));
}

/* What Redis's errors mean, by their first word. Any other counts against Redis if a load gets it.
 */
static const struct error_kind {
    const char *code;
    bool about_key;
    bool after_failover; /* a former primary says this, and a new connection may find the new one */
} error_kinds[] = {
    {"WRONGTYPE", .about_key = true},       {"NOPERM", .about_key = true},
    {"MOVED", .about_key = true},           {"ASK", .about_key = true},
    {"TRYAGAIN", .about_key = true},        {"READONLY", .after_failover = true},
    {"NOREPLICAS", .after_failover = true}, {"MASTERDOWN", .after_failover = true},
    {"LOADING", .after_failover = true},
};

static struct error_kind kind_of_error(struct text message) {
    struct text code = text_next_word(&message);
    for (size_t i = 0; i < COUNT_OF(error_kinds); i++)
        if (text_is(code, error_kinds[i].code))
            return error_kinds[i];
    return (struct error_kind){0};
}

/* Keeps the first error of a reply. A Redis that refuses a write may well go on serving loads. */
static void note_error(struct decoder *decoder, enum upstream_operation operation,
                       const redisReply *error) {
    if (decoder->reply.cause)
        return;
    struct text message = {error->str, (size_t)error->len};
    struct error_kind kind = kind_of_error(message);
    bool refused = kind.about_key || operation != UPSTREAM_LOAD;
    decoder_blame(decoder, refused ? UPSTREAM_REFUSED : UPSTREAM_FAILED, "Redis answered", message);
    decoder->reply.unreachable = !refused;
    decoder->reply.outdated = kind.after_failover;
}

/* PTTL gives -1 for a key that never expires, and -2 for one that is not there. */
static void shorten_ttl(struct upstream_reply *reply, int64_t answer) {
    if (answer == -1)
        return;
    int64_t ttl = min_i64(max_i64(answer, 0), TTL_SECONDS_MAX * 1000);
    reply->ttl = reply->ttl == UPSTREAM_NO_TTL ? ttl : min_i64(reply->ttl, ttl);
}

static enum decoded take_load_part(struct decoder *decoder, const redisReply *part,
                                   uint64_t value_length) {
    struct upstream_reply *reply = &decoder->reply;
    bool value_is_due = decoder->step == STEP_VALUE;
    if (value_is_due && part->type == REDIS_REPLY_STRING)
        return decoder_expect_value(decoder, value_length, 1);
    if (part->type == REDIS_REPLY_ERROR)
        note_error(decoder, UPSTREAM_LOAD, part);
    else if (part->type != (value_is_due ? REDIS_REPLY_NIL : REDIS_REPLY_INTEGER))
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    else if (!value_is_due)
        shorten_ttl(reply, part->integer);
    if (decoder->step != STEP_TTL_AFTER)
        return DECODED_NOTHING;
    if (!reply->value && !reply->cause)
        *reply = reply_of(UPSTREAM_NOT_FOUND, NULL);
    return DECODED_REPLY;
}

static enum decoded take_change(struct decoder *decoder, enum upstream_operation operation,
                                const redisReply *result) {
    if (result->type == REDIS_REPLY_ERROR)
        note_error(decoder, operation, result);
    else if (result->type !=
             (operation == UPSTREAM_WRITE ? REDIS_REPLY_STATUS : REDIS_REPLY_INTEGER))
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    return DECODED_REPLY;
}

/* hiredis allocates by the counts it reads, so it sees only those that belong at this step. */
static bool belongs(struct text line, unsigned step) {
    char type = line.data[0];
    if (memchr(line.data, '\r', line.length) || memchr(line.data, '\0', line.length))
        return false;
    return type == '+' || type == '-' || type == ':' || (type == '$' && step == STEP_VALUE);
}

static enum decoded reply_line(struct decoder *decoder, enum upstream_operation operation,
                               struct text line) {
    uint64_t value_length = 0;
    bool has_value = line.data[0] == '$' && !text_is(line, "$-1");
    if (!belongs(line, decoder->step) ||
        (has_value && !text_to_u64((struct text){line.data + 1, line.length - 1}, &value_length)))
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    if (has_value)
        line = text_of("$0\r\n");
    if (!decoder->parser)
        decoder->parser = redisReaderCreate();
    if (!decoder->parser || redisReaderFeed(decoder->parser, line.data, line.length) != REDIS_OK ||
        redisReaderFeed(decoder->parser, "\r\n", 2) != REDIS_OK)
        return decoder_give_up(decoder, CAUSE_NO_MEMORY);
    void *part = NULL;
    if (redisReaderGetReply(decoder->parser, &part) != REDIS_OK)
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    enum decoded outcome = DECODED_NOTHING;
    if (part) {
        outcome = operation == UPSTREAM_LOAD ? take_load_part(decoder, part, value_length)
                                             : take_change(decoder, operation, part);
        freeReplyObject(part);
    }
    decoder->step++;
    return outcome;
}

static void free_parser(void *parser) {
    redisReaderFree(parser);
}

const struct dialect redis_dialect = {
    .parse_url = parse_url,
    .greet = greet,
    .encode = encode,
    .probe = "*1\r\n$4\r\nPING\r\n",
    .answers_probe = answers_probe,
    .greeting_line = greeting_line,
    .reply_line = reply_line,
    .free_parser = free_parser,
};

static bool redis_check(const struct cache_config *config, struct error *error) {
    return stream_check(&redis_dialect, config, error);
}

static struct upstream_client *redis_open(struct event_base *base,
                                          const struct cache_config *config) {
    return stream_open(&redis_dialect, base, config);
}

const struct upstream_driver redis_driver = {
    .scheme = "redis",
    .keeps_lifetimes = true,
    .check = redis_check,
    .open = redis_open,
    .submit = batcher_submit,
    .cancel = batcher_cancel,
    .close = stream_close,
};
#endif
