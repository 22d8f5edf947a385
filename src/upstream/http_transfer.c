#include "upstream/drivers.h"

#ifdef HAVE_CURL
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "upstream/http_target.h"
#include "upstream/http_transfer.h"

/* An unwanted body is read to keep the connection, up to this size. */
#define DISCARD_MAX (64 * KIB)
#define SET(option, value) LIBCURL_SET(transfer->connection.easy, option, value)

struct http_transfer *http_transfer_create(const struct http_origin *origin,
                                           const struct addresses *addresses) {
    struct http_transfer *transfer = calloc(1, sizeof *transfer);
    if (!transfer)
        return NULL;
    list_init(&transfer->link);
    if (http_connection_init(&transfer->connection, origin, addresses))
        return transfer;
    http_transfer_destroy(transfer);
    return NULL;
}

void http_transfer_destroy(struct http_transfer *transfer) {
    http_connection_destroy(&transfer->connection);
    free(transfer);
}

static bool is_load(const struct http_transfer *transfer) {
    return transfer->request->operation == UPSTREAM_LOAD;
}

static bool wants_body(const struct http_transfer *transfer) {
    return is_load(transfer) && http_outcome(transfer->head.status, UPSTREAM_LOAD) == UPSTREAM_OK;
}

/* A 204 or 304 has no body. If the origin sent one all the same, it would pass for the next reply.
 */
static bool may_send_stray_body(const struct http_head *head) {
    bool announces_body = head->content_length > 0 || head->has_transfer_encoding;
    return (head->status == 204 || head->status == 304) && announces_body;
}

/* Returns whether to read on. libcurl closes the connection if not. */
static bool accept_head(struct http_transfer *transfer) {
    const struct http_head *head = &transfer->head;
    if (head->ambiguous_length || may_send_stray_body(head)) {
        transfer->hung_up = true;
        return false;
    }
    uint64_t limit = transfer->connection.origin->config->max_load_size;
    return !wants_body(transfer) ||
           http_body_begin(&transfer->body, head, limit, transfer->request->claim);
}

static size_t on_header(char *data, size_t size UNUSED, size_t length, void *context) {
    struct http_transfer *transfer = context;
    if (transfer->head.complete) /* a trailer */
        return length;
    http_head_add(&transfer->head, (struct text){data, length});
    return !transfer->head.complete || accept_head(transfer) ? length : 0;
}

static size_t on_body(char *data, size_t size UNUSED, size_t length, void *context) {
    struct http_transfer *transfer = context;
    if (!transfer->head.complete)
        return 0;
    if (wants_body(transfer))
        return http_body_add(&transfer->body, (struct text){data, length}) ? length : 0;
    transfer->discarded += length;
    transfer->hung_up = transfer->discarded > DISCARD_MAX;
    return transfer->hung_up ? 0 : length;
}

/* The conditions are chained in front of the shared list, which libcurl only reads. */
static struct curl_slist *headers_of_load(struct http_transfer *transfer) {
    struct curl_slist *headers = transfer->connection.origin->headers;
    if (!transfer->conditional)
        return headers;
    size_t count = http_conditions(transfer->request->validator, transfer->condition_lines);
    while (count--) {
        transfer->conditions[count] =
            (struct curl_slist){transfer->condition_lines[count], headers};
        headers = &transfer->conditions[count];
    }
    return headers;
}

static bool set_method_and_headers(struct http_transfer *transfer) {
    const struct http_origin *origin = transfer->connection.origin;
    const struct upstream_request *request = transfer->request;
    if (request->operation == UPSTREAM_WRITE)
        return SET(POSTFIELDSIZE_LARGE, (curl_off_t)request->value->length) &&
               SET(POSTFIELDS, request->value->data) && SET(CUSTOMREQUEST, "PUT") &&
               SET(HTTPHEADER, origin->write_headers);
    if (request->operation == UPSTREAM_DELETE)
        return SET(CUSTOMREQUEST, "DELETE") && SET(HTTPHEADER, origin->headers);
    return SET(HTTPHEADER, headers_of_load(transfer));
}

static bool set_options(struct http_transfer *transfer, const char *url) {
    return http_connection_prepare(&transfer->connection, !is_load(transfer)) && SET(URL, url) &&
           SET(PATH_AS_IS, 1L) && set_method_and_headers(transfer) &&
           SET(USERAGENT, "larder/" LARDER_VERSION) && SET(PRIVATE, transfer) &&
           SET(HEADERFUNCTION, on_header) && SET(HEADERDATA, transfer) &&
           SET(WRITEFUNCTION, on_body) && SET(WRITEDATA, transfer) &&
           SET(HTTP_CONTENT_DECODING, 0L);
}

/* Returns NULL, or why the request is refused. */
static const char *begin_exchange(struct http_transfer *transfer) {
    const struct http_origin *origin = transfer->connection.origin;
    char url[sizeof origin->root + HTTP_TARGET_SIZE];
    char *target = stpcpy(url, origin->root);
    const char *refusal = http_target(target, origin->url.path, transfer->request);
    if (refusal)
        return refusal;
    if (!set_options(transfer, transfer->redirected_url ? transfer->redirected_url : url))
        return CAUSE_NO_MEMORY;
    transfer->began = clock_now();
    transfer->discarded = 0;
    transfer->hung_up = false;
    http_head_init(&transfer->head);
    http_body_clear(&transfer->body);
    return NULL;
}

const char *http_transfer_begin(struct http_transfer *transfer, struct upstream_request *request) {
    transfer->request = request;
    transfer->conditional = request->validator.length > 0;
    transfer->switched_trust = false;
    transfer->redirects = 0;
    transfer->ttl = UPSTREAM_NO_TTL;
    transfer->stale_limit = HTTP_NO_STALE_LIMIT;
    transfer->remark = "";
    tag_list_clear(&transfer->tags);
    return begin_exchange(transfer);
}

/* A value lives no longer than any reply on the way to it allows, and goes with a purge of any
 * of them. */
static void tighten_lifetime(struct http_transfer *transfer) {
    int64_t ttl = http_ttl(&transfer->head, clock_wall(), clock_now() - transfer->began);
    if (transfer->ttl == UPSTREAM_NO_TTL)
        transfer->ttl = ttl;
    else if (ttl != UPSTREAM_NO_TTL)
        transfer->ttl = min_i64(transfer->ttl, ttl);
    transfer->stale_limit = min_i64(transfer->stale_limit, http_stale_limit(&transfer->head));
    tag_list_merge(&transfer->tags, &transfer->head.tags);
}

static bool follow_redirect(struct http_transfer *transfer) {
    const struct http_connection *connection = &transfer->connection;
    if (transfer->redirects >= connection->origin->config->max_redirects) {
        transfer->remark = ", a redirect beyond max_redirects";
        return false;
    }
    char *from = NULL;
    char *location = NULL;
    libcurl.easy_getinfo(connection->easy, CURLINFO_EFFECTIVE_URL, &from);
    libcurl.easy_getinfo(connection->easy, CURLINFO_REDIRECT_URL, &location);
    char *url = from && location ? http_origin_locate(connection->origin, from, location) : NULL;
    if (!url) {
        transfer->remark = ", a redirect to no URL on the same scheme, host and port";
        return false;
    }
    free(transfer->redirected_url);
    transfer->redirected_url = url;
    transfer->redirects++;
    transfer->conditional = false; /* a validator says nothing about another URL */
    tighten_lifetime(transfer);
    return true;
}

/* Whether the reply is what a kept connection had left over, and no answer to this request. A 408
 * says that the origin gave up waiting for one, so even a write has not been carried out. */
static bool was_out_of_step(const struct http_transfer *transfer) {
    if (!transfer->connection.reused)
        return false;
    if (transfer->head.status == 408)
        return true;
    return !transfer->head.status && http_connection_may_repeat(&transfer->connection);
}

static bool is_answered(const struct http_transfer *transfer, CURLcode result) {
    const struct http_head *head = &transfer->head;
    return (result == CURLE_OK || transfer->hung_up) && head->complete && !head->ambiguous_length;
}

/* Returns whether a further exchange is needed, and if so sets what must differ in it. */
static bool plan_further_exchange(struct http_transfer *transfer, CURLcode result) {
    struct http_connection *connection = &transfer->connection;
    const struct http_head *head = &transfer->head;
    if (result == CURLE_PEER_FAILED_VERIFICATION) {
        if (transfer->switched_trust || !http_connection_may_repeat(connection))
            return false;
        transfer->switched_trust = true;
        return http_connection_switch_trust(connection);
    }
    if (was_out_of_step(transfer)) {
        connection->distrusted = true;
        return true;
    }
    if (!is_load(transfer) || !is_answered(transfer, result))
        return false;
    if (head->status == 304 && transfer->conditional) {
        transfer->conditional = http_confirms(head, transfer->request->validator);
        return !transfer->conditional;
    }
    return http_is_redirect(head->status) && follow_redirect(transfer);
}

static const char *why_unanswered(const struct http_transfer *transfer, CURLcode result) {
    if (transfer->head.ambiguous_length)
        return CAUSE_RUBBISH;
    if (result == CURLE_ABORTED_BY_CALLBACK)
        return "the upstream closed the connection";
    if (result == CURLE_OK)
        return "the reply ended inside its header";
    const char *error = transfer->connection.error;
    return error[0] ? error : libcurl.easy_strerror(result);
}

static struct upstream_reply unanswered_reply(const struct http_transfer *transfer,
                                              CURLcode result) {
    struct upstream_reply reply = reply_of(UPSTREAM_FAILED, why_unanswered(transfer, result));
    reply.unreachable = !transfer->connection.connected;
    return reply;
}

static struct upstream_reply failure_reply(struct http_transfer *transfer,
                                           enum upstream_status status) {
    const struct http_head *head = &transfer->head;
    snprintf(transfer->cause, sizeof transfer->cause, "HTTP status %u%s", head->status,
             transfer->remark);
    struct upstream_reply reply = reply_of(status, transfer->cause);
    reply.retry_after = http_retry_after(head, clock_wall());
    /* With a limit of 0: what the origin would not show is not served stale either. */
    reply.has_stale_limit = http_is_unauthorized(head->status);
    return reply;
}

static struct upstream_reply load_reply(struct http_transfer *transfer,
                                        enum upstream_status status) {
    tighten_lifetime(transfer);
    struct upstream_reply reply = reply_of(status, NULL);
    tag_list_give(&transfer->tags, &reply);
    reply.ttl = transfer->ttl;
    reply.stale_limit = transfer->stale_limit;
    reply.has_stale_limit = transfer->stale_limit != HTTP_NO_STALE_LIMIT;
    if (status == UPSTREAM_NOT_MODIFIED) {
        /* A 304's Cache-Control replaces the stored one, and so may also lift a limit. */
        reply.has_stale_limit |= transfer->head.has_cache_control;
        reply.validator = transfer->request->validator;
    } else if (status == UPSTREAM_OK) {
        if (!http_body_finish(&transfer->body))
            return transfer->body.failure;
        reply.value = transfer->body.blob;
        if (!transfer->redirects)
            reply.validator = http_validator(&transfer->head, transfer->validator);
    }
    return reply;
}

static struct upstream_reply final_reply(struct http_transfer *transfer, CURLcode result) {
    if (transfer->body.failure.cause)
        return transfer->body.failure;
    if (!is_answered(transfer, result))
        return unanswered_reply(transfer, result);
    enum upstream_status status = http_outcome(transfer->head.status, transfer->request->operation);
    if (status == UPSTREAM_NOT_MODIFIED && !transfer->conditional)
        status = UPSTREAM_REFUSED;
    if (status >= UPSTREAM_REFUSED)
        return failure_reply(transfer, status);
    return is_load(transfer) ? load_reply(transfer, status) : reply_of(status, NULL);
}

bool http_transfer_continue(struct http_transfer *transfer, CURLcode result,
                            struct upstream_reply *reply) {
    if (!plan_further_exchange(transfer, result)) {
        *reply = final_reply(transfer, result);
        return false;
    }
    const char *refusal = begin_exchange(transfer);
    if (refusal)
        *reply = reply_of(UPSTREAM_REFUSED, refusal);
    return !refusal;
}

void http_transfer_end(struct http_transfer *transfer) {
    http_body_clear(&transfer->body);
    free(transfer->redirected_url);
    transfer->redirected_url = NULL;
    transfer->request = NULL;
}
#endif
