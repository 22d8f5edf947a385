/* The memcached driver. It speaks the meta protocol, which alone gives a value's remaining TTL.
 *
 * The first meta read of a value that `md key I` has marked as stale wins a *lease*: that reader is
 * told to recompute the value, and all others are told that somebody is doing so. No flag declines
 * a lease, and larder recomputes nothing, so it hands the lease back by marking the value again.
 *
 * Tags travel in flags that a larder understands and a memcached ignores: see base/tags.h. */
#include <strings.h>

#include "base/clock.h"
#include "catalog/notice.h"
#include "upstream/batcher.h"
#include "upstream/drivers.h"
#include "upstream/stream.h"

/* memcached reads a longer TTL as a date. */
enum { DEFAULT_PORT = 11211, RELATIVE_TTL_MAX = 30 * 24 * 60 * 60 };

/* memcached hangs up on a line over 2,048 bytes, and this many hashes leave room for the rest. */
enum { TAGS_SENT_MOST = 150 };

/* A server without -Y would store the login as a value, so it is first asked if it wants one. */
enum stage { STAGE_ASK, STAGE_LOG_IN, STAGE_READY };

static bool parse_url(struct endpoint *endpoint, const char *string, struct error *error) {
    const struct url *url = &endpoint->url;
    if (!url_parse(&endpoint->url, string, DEFAULT_PORT, error))
        return false;
    endpoint->secure = strncasecmp(string, "memcacheds:", strlen("memcacheds:")) == 0;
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
        return stpcpy(end, " v f t c " TAGS_WANTED_FLAG);
    if (request->operation == UPSTREAM_DELETE)
        return end;
    end = text_put_u64(stpcpy(end, " "), request->value->length);
    end = text_put_u64(stpcpy(end, " F"), request->flags);
    if (request->writer)
        end = notice_put_id(stpcpy(end, " O" NOTICE_WRITER_MARK), request->writer);
    end = text_put_u64(stpcpy(end, " T"), expiry_of(request->ttl));
    /* A larder refuses unknown tags, since no purge would reach its copy. */
    bool fit = tags_count(request->tags) <= TAGS_SENT_MOST;
    return tags_put_hashes(end, fit ? request->tags : TAGS_UNKNOWN);
}

/* A command's line, as it is being built. */
struct command {
    char
        line[KEY_MAX + 3 * TEXT_U64_MAX + NOTICE_ID_DIGITS + 48 + TAGS_HASHES_SIZE(TAGS_SENT_MOST)];
    char *end;
    bool base64;
};

/* Writes the command's name and the upstream's key. False if memcached cannot take that key. */
static bool begin_command(struct command *command, const char *name,
                          const struct endpoint *endpoint, const struct upstream_request *request) {
    char bytes[KEY_MAX + 1];
    struct text key =
        url_expand(bytes, sizeof bytes, text_of(endpoint->template), request, URL_RAW);
    command->base64 = needs_base64(key);
    if (!key.length || (command->base64 && TEXT_BASE64_SIZE(key.length) > KEY_MAX))
        return false;
    char *end = stpcpy(command->line, name);
    command->end = command->base64 ? text_put_base64(end, key) : text_put(end, key);
    return true;
}

static bool end_command(struct command *command, struct evbuffer *output) {
    const char *end = stpcpy(command->end, command->base64 ? " b\r\n" : "\r\n");
    return evbuffer_add(output, command->line, (size_t)(end - command->line)) == 0;
}

static const char *encode(const struct endpoint *endpoint, const struct upstream_request *request,
                          struct evbuffer *output) {
    static const char *const names[] = {
        [UPSTREAM_LOAD] = "mg ", [UPSTREAM_WRITE] = "ms ", [UPSTREAM_DELETE] = "md "};
    struct command command;
    if (!begin_command(&command, names[request->operation], endpoint, request))
        return "the key is empty or too long for memcached";
    command.end = put_arguments(command.end, request);
    bool added = end_command(&command, output) &&
                 (request->operation != UPSTREAM_WRITE || stream_put_value(output, request->value));
    return added ? NULL : CAUSE_NO_MEMORY;
}

/* The CAS spares a value that somebody has replaced in the meantime. */
static bool return_lease(const struct endpoint *endpoint, const struct upstream_request *request,
                         uint64_t cas, struct evbuffer *output) {
    struct command command;
    if (!begin_command(&command, "md ", endpoint, request))
        return false;
    command.end = text_put_u64(stpcpy(command.end, " I C"), cas);
    return end_command(&command, output);
}

static bool answers_probe(struct text line) {
    return text_is(line, "MN");
}

/* Both memcached and larder round up: t5 means that something over four seconds is left. */
static bool parse_ttl(struct text text, int64_t *ttl) {
    int64_t seconds = 0;
    if (!text_to_i64(text, &seconds))
        return false;
    int64_t whole_seconds = max_i64(seconds, 1) - 1;
    *ttl = seconds == -1 ? UPSTREAM_NO_TTL : min_i64(whole_seconds, TTL_SECONDS_MAX) * 1000;
    return true;
}

static void read_tags(struct decoder *decoder, struct text word) {
    if (!tags_take_flag(&word, TAGS_HASHES_FLAG))
        return;
    tag_list_clear(&decoder->tags);
    tag_list_read_hashes(&decoder->tags, word);
    tag_list_give(&decoder->tags, &decoder->reply);
}

static enum decoded absence_line(struct decoder *decoder, struct text rest) {
    for (struct text word; (word = text_next_word(&rest)).length;)
        read_tags(decoder, word);
    /* The far larder does not know that the key is absent, so that is not to be remembered. */
    if (decoder->reply.tags_unreadable)
        decoder->reply.ttl = 0;
    return decoder_finish(decoder, UPSTREAM_NOT_FOUND);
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
        else if (flag == 'c')
            valid = text_to_u64(argument, &decoder->cas);
        else
            read_tags(decoder, word);
        decoder->won_lease |= flag == 'W';
        provisional |= flag == 'W' || flag == 'X' || flag == 'Z';
    }
    if (!valid)
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    if (provisional)
        reply->ttl = 0;
    /* This reply waits for the lease to be returned, and later ones overwrite the decoder's tags.
     */
    if (decoder->won_lease && reply->tags.length) {
        reply->tags = (struct text){0};
        reply->tags_unreadable = true;
    }
    return decoder_expect_value(decoder, length, 0);
}

/* Whether a SERVER_ERROR to a load is about its key. A larder upstream has a breaker of its own. */
static bool blames_the_key(struct text line) {
    return text_starts_with(line, text_of("SERVER_ERROR load from upstream failed")) ||
           text_starts_with(line, text_of("SERVER_ERROR refcount overflow"));
}

static enum decoded error_line(struct decoder *decoder, enum upstream_operation operation,
                               struct text code, struct text line) {
    const char *what = "memcached answered";
    if (text_is(code, "SERVER_ERROR")) {
        bool refused = operation != UPSTREAM_LOAD || blames_the_key(line);
        decoder_blame(decoder, refused ? UPSTREAM_REFUSED : UPSTREAM_FAILED, what, line);
        return DECODED_REPLY;
    }
    /* The server lacks the meta protocol or wants a login, so every request would fail. */
    if (text_is(code, "ERROR") || text_is(line, "CLIENT_ERROR unauthenticated")) {
        decoder_blame(decoder, UPSTREAM_FAILED, what, line);
        return DECODED_RUBBISH;
    }
    if (!text_is(code, "CLIENT_ERROR"))
        return decoder_give_up(decoder, CAUSE_RUBBISH);
    decoder_blame(decoder, UPSTREAM_REFUSED, what, line);
    /* A server that rejects the line of a write may go on to answer its value as a command. */
    decoder->out_of_step = operation == UPSTREAM_WRITE;
    return DECODED_REPLY;
}

static enum decoded reply_line(struct decoder *decoder, enum upstream_operation operation,
                               struct text line) {
    struct text rest = line;
    struct text code = text_next_word(&rest);
    if (decoder->errand == ERRAND_RETURN_LEASE) {
        if (text_is(code, "EX"))
            return DECODED_REPLY;
        operation = UPSTREAM_DELETE;
    }
    if (operation == UPSTREAM_LOAD && text_is(code, "VA"))
        return value_line(decoder, rest);
    if (operation == UPSTREAM_LOAD && text_is(code, "EN"))
        return absence_line(decoder, rest);
    if ((operation != UPSTREAM_LOAD && text_is(code, "HD")) ||
        (operation == UPSTREAM_DELETE && text_is(code, "NF")))
        return decoder_finish(decoder, UPSTREAM_OK);
    if (operation == UPSTREAM_WRITE && text_is(code, "NS")) {
        decoder->reply.cause = "memcached did not store the value";
        return decoder_finish(decoder, UPSTREAM_REFUSED);
    }
    return error_line(decoder, operation, code, line);
}

const struct dialect memcached_dialect = {
    .parse_url = parse_url,
    .greet = greet,
    .encode = encode,
    .return_lease = return_lease,
    .probe = "mn\r\n",
    .answers_probe = answers_probe,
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
