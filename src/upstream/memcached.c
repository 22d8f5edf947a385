/* The memcached driver. It speaks the meta protocol, which alone gives a value's remaining TTL. */
#include "base/clock.h"
#include "upstream/batcher.h"
#include "upstream/drivers.h"
#include "upstream/stream.h"

/* memcached reads a longer TTL as a date. */
enum { DEFAULT_PORT = 11211, RELATIVE_TTL_MAX = 30 * 24 * 60 * 60 };

/* A server without -Y would store the login as a value, so it is first asked if it wants one. */
enum stage { STAGE_ASK, STAGE_LOG_IN, STAGE_READY };

static bool parse_url(struct endpoint *endpoint, const char *string, struct error *error) {
    const struct url *url = &endpoint->url;
    if (!url_parse(&endpoint->url, string, DEFAULT_PORT, error))
        return false;
    if (url->has_credentials && (!url->user[0] || !url->password[0] || strchr(url->user, ' ') ||
                                 strchr(url->password, ' ')))
        return error_set(error, "upstream: memcached takes user:password@, both without spaces");
    return stream_set_template(endpoint, url->path, error);
}

static enum greeting greet(struct decoder *decoder, const struct endpoint *endpoint,
                           struct evbuffer *output) {
    const struct url *url = &endpoint->url;
    if (!url->has_credentials || decoder->stage == STAGE_READY)
        return GREETING_OVER;
    int length = decoder->stage == STAGE_ASK
                     ? evbuffer_add_printf(output, "mn\r\n")
                     : evbuffer_add_printf(output, "set login 0 0 %zu\r\n%s %s\r\n",
                                           strlen(url->user) + 1 + strlen(url->password), url->user,
                                           url->password);
    return length < 0 ? GREETING_NO_MEMORY : GREETING_SENT;
}

static enum decoded greeting_line(struct decoder *decoder, struct text line) {
    bool asked = decoder->stage == STAGE_ASK;
    bool refused = text_starts_with(line, text_of("CLIENT_ERROR"));
    if (text_is(line, asked ? "MN" : "STORED"))
        decoder->stage = STAGE_READY;
    else if (asked && refused)
        decoder->stage = STAGE_LOG_IN;
    else
        return decoder_give_up(decoder, refused ? "authentication failed" : CAUSE_RUBBISH);
    return DECODED_REPLY;
}

static bool needs_base64(struct text key) {
    for (size_t i = 0; i < key.length; i++)
        if (memchr(" \r\n", key.data[i], sizeof " \r\n")) /* with the NUL */
            return true;
    return false;
}

static uint64_t expiry_of(int64_t ttl) {
    if (ttl == UPSTREAM_NO_TTL)
        return 0;
    int64_t seconds = (ttl - 1) / 1000 + 1;
    if (seconds > RELATIVE_TTL_MAX)
        seconds = min_i64(clock_wall() / 1000 + seconds, INT32_MAX);
    return (uint64_t)seconds;
}

static char *put_arguments(char *end, const struct upstream_request *request) {
    if (request->operation == UPSTREAM_LOAD)
        return stpcpy(end, " v f t");
    if (request->operation == UPSTREAM_DELETE)
        return end;
    end = text_put_u64(stpcpy(end, " "), request->value->length);
    end = text_put_u64(stpcpy(end, " F"), request->flags);
    return text_put_u64(stpcpy(end, " T"), expiry_of(request->ttl));
}

static const char *encode(const struct endpoint *endpoint, const struct upstream_request *request,
                          struct evbuffer *output) {
    static const char *const commands[] = {
        [UPSTREAM_LOAD] = "mg ", [UPSTREAM_WRITE] = "ms ", [UPSTREAM_DELETE] = "md "};
    char name[KEY_MAX + 1];
    struct text key = url_expand(name, sizeof name, text_of(endpoint->template), request, URL_RAW);
    bool base64 = needs_base64(key);
    if (!key.length || (base64 && TEXT_BASE64_SIZE(key.length) > KEY_MAX))
        return "the key is empty or too long for memcached";
    char line[KEY_MAX + 3 * TEXT_U64_MAX + 32];
    char *end = stpcpy(line, commands[request->operation]);
    end = base64 ? text_put_base64(end, key) : text_put(end, key);
    end = stpcpy(put_arguments(end, request), base64 ? " b\r\n" : "\r\n");
    bool added = evbuffer_add(output, line, (size_t)(end - line)) == 0 &&
                 (request->operation != UPSTREAM_WRITE || stream_put_value(output, request->value));
    return added ? NULL : CAUSE_NO_MEMORY;
}

static bool parse_ttl(struct text text, int64_t *ttl) {
    int64_t seconds = 0;
    if (!text_to_i64(text, &seconds))
        return false;
    *ttl = seconds == -1 ? UPSTREAM_NO_TTL : min_i64(max_i64(seconds, 0), TTL_SECONDS_MAX) * 1000;
    return true;
}

/* W, X and Z mark a stale value or a stand-in, which someone is about to replace. */
static enum decoded value_line(struct decoder *decoder, struct text rest) {
    struct upstream_reply *reply = &decoder->reply;
    uint64_t length = 0;
    bool valid = text_to_u64(text_next_word(&rest), &length);
    bool provisional = false;
    for (struct text word; valid && (word = text_next_word(&rest)).length;) {
        struct text argument = {word.data + 1, word.length - 1};
        char flag = word.data[0];
        if (flag == 'f')
            valid = reply->has_flags = text_to_u32(argument, &reply->flags);
        else if (flag == 't')
            valid = parse_ttl(argument, &reply->ttl);
        provisional |= flag == 'W' || flag == 'X' || flag == 'Z';
    }
    if (provisional)
        reply->ttl = 0;
    return valid ? decoder_expect_value(decoder, length) : decoder_give_up(decoder, CAUSE_RUBBISH);
}

/* After SERVER_ERROR the connection is in step; after the other errors it may not be. */
static enum decoded error_line(struct decoder *decoder, struct text code, struct text line) {
    bool in_step = text_is(code, "SERVER_ERROR");
    if (!in_step && !text_is(code, "CLIENT_ERROR") && !text_is(code, "ERROR"))
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    bool about_value = text_starts_with(line, text_of("SERVER_ERROR object too large")) ||
                       text_starts_with(line, text_of("SERVER_ERROR out of memory storing"));
    decoder_blame(decoder, about_value ? UPSTREAM_REFUSED : UPSTREAM_FAILED, "memcached answered",
                  line);
    return in_step ? DECODED_REPLY : DECODED_RUBBISH;
}

static enum decoded reply_line(struct decoder *decoder, enum upstream_operation operation,
                               struct text line) {
    struct text rest = line;
    struct text code = text_next_word(&rest);
    if (operation == UPSTREAM_LOAD && text_is(code, "VA"))
        return value_line(decoder, rest);
    if (operation == UPSTREAM_LOAD && text_is(code, "EN"))
        return decoder_finish(decoder, UPSTREAM_NOT_FOUND);
    if ((operation != UPSTREAM_LOAD && text_is(code, "HD")) ||
        (operation == UPSTREAM_DELETE && text_is(code, "NF")))
        return decoder_finish(decoder, UPSTREAM_OK);
    if (operation == UPSTREAM_WRITE && text_is(code, "NS")) {
        decoder->reply.cause = "memcached did not store the value";
        return decoder_finish(decoder, UPSTREAM_REFUSED);
    }
    return error_line(decoder, code, line);
}

const struct dialect memcached_dialect = {
    .parse_url = parse_url,
    .greet = greet,
    .encode = encode,
    .greeting_line = greeting_line,
    .reply_line = reply_line,
};

static bool memcached_check(const struct cache_config *config, struct error *error) {
    return stream_check(&memcached_dialect, config, error);
}

static struct upstream_client *memcached_open(struct event_base *base,
                                              const struct cache_config *config) {
    return stream_open(&memcached_dialect, base, config);
}

const struct upstream_driver memcached_driver = {
    .scheme = "memcached",
    .keeps_lifetimes = true,
    .check = memcached_check,
    .open = memcached_open,
    .submit = batcher_submit,
    .cancel = batcher_cancel,
    .close = stream_close,
};
