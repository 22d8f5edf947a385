/* Any bytes as an upstream's replies or URL, or as a key that goes into a request. */
#include <stdlib.h>

#include "fuzz.h"
#include "memory/reserve.h"
#include "upstream/decoder.h"
#include "upstream/http_body.h"
#include "upstream/http_caching.h"
#include "upstream/http_origin.h"
#include "upstream/http_target.h"

enum { VALUE_LIMIT = 300 };

static void decode(const struct dialect *dialect, unsigned choice, struct text input) {
    struct upstream_request request = {.operation = choice % 4 % 3};
    struct decoder decoder;
    decoder_init(&decoder, dialect, VALUE_LIMIT);
    for (enum decoded outcome = DECODED_NOTHING; input.length && outcome != DECODED_RUBBISH;) {
        struct text piece = {input.data, min_u64(input.length, 1 + choice / 4)};
        outcome = decoder_feed(&decoder, choice % 4 == 3 ? NULL : &request, &piece);
        input = (struct text){piece.data, input.length - (size_t)(piece.data - input.data)};
        if (outcome != DECODED_REPLY)
            continue;
        const struct upstream_reply *reply = &decoder.reply;
        if (reply->status == UPSTREAM_OK && choice % 4 == UPSTREAM_LOAD)
            INVARIANT(reply->value && reply->value->length <= VALUE_LIMIT &&
                      reply->ttl >= UPSTREAM_NO_TTL);
        INVARIANT(reply->status < UPSTREAM_REFUSED || reply->cause);
        decoder_next(&decoder);
    }
    decoder_destroy(&decoder);
}

static void check_tags(const struct tag_list *list) {
    INVARIANT(list->set.count <= TAGS_MAX);
    char line[TAGS_HASHES_SIZE(TAGS_MAX)];
    struct text packed = tag_set_packed(&list->set);
    struct text word = {line, (size_t)(tags_put_hashes(line, packed) - line)};
    struct tag_list copy;
    tag_list_clear(&copy);
    if (tags_take_flag(&word, " " TAGS_HASHES_FLAG))
        tag_list_read_hashes(&copy, word);
    INVARIANT(!copy.unreadable && text_equal(packed, tag_set_packed(&copy.set)));
}

static void read_tag_list(unsigned choice, struct text input) {
    static void (*const readers[])(struct tag_list *, struct text) = {
        tag_list_read_words, tag_list_read_commas, tag_list_read_strings, tag_list_read_array,
        tag_list_read_hashes};
    struct tag_list list;
    tag_list_clear(&list);
    readers[choice % COUNT_OF(readers)](&list, input);
    check_tags(&list);
}

static void interpret_http_head(const struct http_head *head) {
    const int64_t wall = (int64_t)1445412480 * 1000;
    char packed[VALIDATOR_MAX];
    char lines[2][HTTP_CONDITION_SIZE];
    INVARIANT(http_ttl(head, wall, 1) >= UPSTREAM_NO_TTL);
    INVARIANT(http_stale_limit(head) >= 0 && http_retry_after(head, wall) >= 0);
    struct text validator = http_validator(head, packed);
    for (size_t count = http_conditions(validator, lines); count--;)
        INVARIANT(!strpbrk(lines[count], "\r\n"));
    INVARIANT(!head->etag.length || http_confirms(head, validator));
}

static void read_http_body(const struct http_head *head, size_t piece_size, struct text input) {
    struct http_body body = {0};
    bool good = http_body_begin(&body, head, VALUE_LIMIT, NULL);
    while (good && input.length) {
        struct text piece = {input.data, min_u64(input.length, piece_size)};
        good = http_body_add(&body, piece);
        input = (struct text){input.data + piece.length, input.length - piece.length};
    }
    if (good && http_body_finish(&body))
        INVARIANT(body.blob->length <= VALUE_LIMIT);
    else
        INVARIANT(body.failure.cause && body.failure.status >= UPSTREAM_REFUSED);
    http_body_clear(&body);
}

static void read_http_reply(unsigned choice, struct text input) {
    struct http_head head;
    http_head_init(&head);
    while (input.length && !head.complete) {
        const char *end = memchr(input.data, '\n', input.length);
        size_t length = end ? (size_t)(end + 1 - input.data) : input.length;
        http_head_add(&head, (struct text){input.data, length});
        input = (struct text){input.data + length, input.length - length};
    }
    interpret_http_head(&head);
    check_tags(&head.tags);
    read_http_body(&head, 1 + choice, input);
}

/* Wherever a redirect points, larder stays with the origin. */
static void follow_redirect(struct text input) {
    static char upstream[] = "http://origin.test:81/a/{key}";
    static const struct cache_config config = {.upstream = upstream};
    static struct http_origin origin;
    struct error error;
    if (!origin.config)
        INVARIANT(libcurl_load(&error) && http_origin_init(&origin, &config, &error));
    char *location = strndup(input.data, input.length);
    char *url = http_origin_locate(&origin, "http://origin.test:81/a/k", location);
    INVARIANT(!url || (text_starts_with(text_of(url), text_of("http://origin.test:81/")) &&
                       !strpbrk(url, " \r\n")));
    free(url);
    free(location);
}

static void build_target(struct text key) {
    static char target[HTTP_TARGET_SIZE];
    key.length = min_u64(key.length, KEY_MAX);
    if (http_target(target, "/fixed/{key}", &(struct upstream_request){.key = key, .id = key}))
        return;
    INVARIANT(text_starts_with(text_of(target), text_of("/fixed/")));
    const char *rest = target + strlen("/fixed/");
    INVARIANT(text_is_word(text_of(rest)) && !strpbrk(rest, "/?#\\") && strcmp(rest, ".") != 0 &&
              strcmp(rest, "..") != 0);
}

static void read_url(const struct dialect *dialect, struct text input) {
    static struct endpoint endpoint;
    struct error error;
    char *url = strndup(input.data, input.length);
    struct evbuffer *output = evbuffer_new();
    if (strstr(url, "://") && dialect->parse_url(&endpoint, url, &error))
        dialect->encode(&endpoint,
                        &(struct upstream_request){.key = text_of("a key"), .id = text_of("")},
                        output);
    evbuffer_free(output);
    free(url);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    struct text input = {(const char *)data, size};
    unsigned kind = fuzz_choice(&input);
    const struct dialect *dialect = kind % 2 ? &redis_dialect : &memcached_dialect;
    unsigned choice = fuzz_choice(&input);
    if (kind % 8 < 4)
        decode(dialect, choice, input);
    else if (kind % 8 < 6)
        read_url(dialect, input);
    else if (kind % 16 == 14)
        read_tag_list(choice, input);
    else if (kind % 8 == 6)
        read_http_reply(choice, input);
    else if (kind % 16 == 15)
        follow_redirect(input);
    else
        build_target(input);
    epoch_collect();
    INVARIANT(!reserve_used());
    return 0;
}
