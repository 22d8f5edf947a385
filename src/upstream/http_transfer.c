#include "upstream/drivers.h"

#ifdef HAVE_CURL
#include <ctype.h>
#include <stdio.h>
#include <stdlib.h>
#include <strings.h>

#include "memory/reserve.h"
#include "upstream/http_transfer.h"

/* An unwanted body is read to keep the connection, up to this size. */
#define DISCARD_MAX (64 * KIB)
#define SET(option, value)                                                                         \
    (libcurl.easy_setopt(transfer->easy, CURLOPT_##option, value) == CURLE_OK)

static bool header_is(const char *line, const char *name) {
    return strncasecmp(line, name, strlen(name)) == 0 && line[strlen(name)] == ':';
}

/* The error gives the line's number alone, as it may hold a token. */
static bool check_header(const char *line, size_t number, struct error *error) {
    const char *at = line;
    while (isalnum((unsigned char)*at) || (*at && strchr("!#$%&'*+-.^_`|~", *at)))
        at++;
    if (at == line || *at != ':')
        return error_set(error, "header %zu must have the form Name: value", number);
    for (; *at; at++)
        if (iscntrl((unsigned char)*at) && *at != '\t')
            return error_set(error, "header %zu holds a control character", number);
    if (header_is(line, "Content-Length") || header_is(line, "Transfer-Encoding"))
        return error_set(error, "header %zu sets the body's framing, which is larder's to set",
                         number);
    return true;
}

static bool append(struct curl_slist **list, const char *line) {
    struct curl_slist *longer = libcurl.slist_append(*list, line);
    if (longer)
        *list = longer;
    return longer != NULL;
}

static bool build_headers(struct http_origin *origin, struct error *error) {
    const struct string_list *lines = &origin->config->headers;
    bool typed = false;
    bool built = true;
    for (size_t i = 0; i < lines->count; i++) {
        const char *line = lines->items[i];
        if (!check_header(line, i + 1, error))
            return false;
        typed |= header_is(line, "Content-Type");
        built = built && append(&origin->headers, line) && append(&origin->write_headers, line);
    }
    /* An empty Expect saves the round trip for "100 Continue". */
    built = built && append(&origin->write_headers, "Expect:") &&
            (typed || append(&origin->write_headers, "Content-Type: application/octet-stream"));
    return built || error_set(error, CAUSE_NO_MEMORY);
}

static bool check_path(const char *template, struct error *error) {
    char target[HTTP_TARGET_SIZE];
    struct upstream_request sample = {.key = text_of("k"), .id = text_of("k")};
    if (!url_check_template(template, error))
        return false;
    return !http_target(target, template, &sample) ||
           error_set(error, "upstream: the URL's path may not have . or .. segments");
}

bool http_origin_init(struct http_origin *origin, const struct cache_config *config,
                      struct error *error) {
    struct url *url = &origin->url;
    origin->config = config;
    origin->secure = strncasecmp(config->upstream, "https:", strlen("https:")) == 0;
    if (!url_parse(url, config->upstream, origin->secure ? 443 : 80, error) ||
        !check_path(url->path, error))
        return false;
    bool bracketed = strchr(url->host, ':') != NULL;
    snprintf(origin->root, sizeof origin->root, "%s://%s%s%s:%u", origin->secure ? "https" : "http",
             bracketed ? "[" : "", url->host, bracketed ? "]" : "", url->port);
    return build_headers(origin, error);
}

void http_origin_destroy(struct http_origin *origin) {
    libcurl.slist_free_all(origin->headers);
    libcurl.slist_free_all(origin->write_headers);
}

static bool wants_body(const struct http_transfer *transfer) {
    return transfer->method == UPSTREAM_LOAD && transfer->head.status == 200;
}

static bool make_room(struct http_transfer *transfer, uint64_t needed) {
    uint64_t limit = transfer->origin->config->max_load_size;
    struct blob *body = transfer->body;
    if (needed > limit)
        transfer->refusal = CAUSE_TOO_LARGE;
    else if (!body)
        transfer->body = blob_create(needed, NULL);
    else if (needed > body->length &&
             !blob_resize(body, min_u64(max_u64(needed, body->length + body->length / 2), limit),
                          NULL))
        transfer->refusal = CAUSE_NO_MEMORY;
    if (!transfer->body && !transfer->refusal)
        transfer->refusal = CAUSE_NO_MEMORY;
    return !transfer->refusal;
}

static size_t on_header(char *data, size_t size UNUSED, size_t length, void *context) {
    struct http_transfer *transfer = context;
    struct http_head *head = &transfer->head;
    http_head_add(head, (struct text){data, length});
    bool sized = head->complete && wants_body(transfer) && head->content_length >= 0;
    return !sized || make_room(transfer, (uint64_t)head->content_length) ? length : 0;
}

static size_t on_body(char *data, size_t size UNUSED, size_t length, void *context) {
    struct http_transfer *transfer = context;
    size_t offset = transfer->received;
    transfer->received += length;
    if (!wants_body(transfer))
        return transfer->received <= DISCARD_MAX ? length : 0;
    if (!make_room(transfer, transfer->received))
        return 0;
    blob_fill(transfer->body, offset, data, length);
    return length;
}

/* A write must not go out twice: the first copy might be carried out after a later write. */
static int on_sending(void *context, char *remote UNUSED, char *local UNUSED,
                      int remote_port UNUSED, int local_port UNUSED) {
    struct http_transfer *transfer = context;
    bool again = transfer->sent;
    transfer->sent = true;
    return again && transfer->method != UPSTREAM_LOAD ? CURL_PREREQFUNC_ABORT : CURL_PREREQFUNC_OK;
}

/* The system's folder of certificates is read as needed; its bundle would be parsed whole, on the
 * worker's thread, and then held in memory. */
static bool set_trust(struct http_transfer *transfer) {
    const char *ca_file = transfer->origin->config->ca_file;
    if (!SET(SSL_VERIFYPEER, 1L) || !SET(SSL_VERIFYHOST, 2L))
        return false;
    if (ca_file)
        return SET(CAINFO, ca_file) && SET(CAPATH, NULL);
    return !libcurl.version_info(CURLVERSION_NOW)->capath || SET(CAINFO, NULL);
}

static bool set_fixed_options(struct http_transfer *transfer) {
    const struct url *url = &transfer->origin->url;
    if (url->has_credentials && !(SET(USERNAME, url->user) && SET(PASSWORD, url->password)))
        return false;
    if (transfer->origin->secure && !set_trust(transfer))
        return false;
    return SET(PRIVATE, transfer) && SET(ERRORBUFFER, transfer->cause) &&
           SET(PREREQFUNCTION, on_sending) && SET(PREREQDATA, transfer) &&
           SET(HEADERFUNCTION, on_header) && SET(HEADERDATA, transfer) &&
           SET(WRITEFUNCTION, on_body) && SET(WRITEDATA, transfer) && SET(NOSIGNAL, 1L) &&
           SET(PROXY, "") && SET(NOPROXY, "") && SET(FOLLOWLOCATION, 0L) && SET(PATH_AS_IS, 1L) &&
           SET(HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1) && SET(TCP_KEEPALIVE, 1L) &&
           SET(USERAGENT, "larder/" LARDER_VERSION);
}

/* What libcurl and OpenSSL hold for a handle and its connection. */
static size_t footprint_of(const struct http_origin *origin) {
    return (origin->secure ? 64 : 32) * KIB;
}

struct http_transfer *http_transfer_create(const struct http_origin *origin) {
    struct http_transfer *transfer = calloc(1, sizeof *transfer);
    if (!transfer)
        return NULL;
    reserve_charge(footprint_of(origin));
    list_init(&transfer->link);
    transfer->origin = origin;
    transfer->easy = libcurl.easy_init();
    if (transfer->easy && set_fixed_options(transfer))
        return transfer;
    http_transfer_destroy(transfer);
    return NULL;
}

void http_transfer_destroy(struct http_transfer *transfer) {
    libcurl.easy_cleanup(transfer->easy);
    libcurl.slist_free_all(transfer->addresses);
    reserve_release(footprint_of(transfer->origin));
    free(transfer);
}

/* With the host in its cache, libcurl never starts the thread that it would join on removal. */
static bool set_addresses(struct http_transfer *transfer, const struct addresses *addresses) {
    const struct url *url = &transfer->origin->url;
    char entry[sizeof url->host + sizeof *addresses + 64];
    char *end = text_put(entry, text_of(url->host));
    *end++ = ':';
    end = text_put_u64(end, url->port);
    for (size_t i = 0; i < addresses->count; i++) {
        const char *address = addresses->items[i];
        bool bracketed = strchr(address, ':') != NULL;
        end = stpcpy(stpcpy(end, i ? "," : ":"), bracketed ? "[" : "");
        end = stpcpy(mempcpy(end, address, strcspn(address, "%")), bracketed ? "]" : "");
    }
    libcurl.slist_free_all(transfer->addresses);
    transfer->addresses = libcurl.slist_append(NULL, entry);
    return SET(RESOLVE, transfer->addresses) && transfer->addresses;
}

static bool set_method(struct http_transfer *transfer, const struct upstream_request *request) {
    enum upstream_operation before = transfer->method;
    transfer->method = request->operation;
    if (request->operation == UPSTREAM_WRITE)
        return SET(POSTFIELDSIZE_LARGE, (curl_off_t)request->value->length) &&
               SET(POSTFIELDS, request->value->data) && SET(CUSTOMREQUEST, "PUT");
    if (request->operation == UPSTREAM_DELETE)
        return SET(HTTPGET, 1L) && SET(CUSTOMREQUEST, "DELETE");
    return before == UPSTREAM_LOAD || (SET(HTTPGET, 1L) && SET(CUSTOMREQUEST, NULL));
}

/* The conditions are chained in front of the shared list, which libcurl only reads. */
static bool set_headers(struct http_transfer *transfer, const struct upstream_request *request) {
    if (request->operation == UPSTREAM_WRITE)
        return SET(HTTPHEADER, transfer->origin->write_headers);
    struct curl_slist *headers = transfer->origin->headers;
    size_t count = request->operation == UPSTREAM_LOAD
                       ? http_conditions(request->validator, transfer->condition_lines)
                       : 0;
    while (count--) {
        transfer->conditions[count] =
            (struct curl_slist){transfer->condition_lines[count], headers};
        headers = &transfer->conditions[count];
    }
    return SET(HTTPHEADER, headers);
}

const char *http_transfer_begin(struct http_transfer *transfer, struct upstream_request *request,
                                const struct addresses *addresses) {
    const struct http_origin *origin = transfer->origin;
    char url[sizeof origin->root + HTTP_TARGET_SIZE];
    const char *refusal = http_target(stpcpy(url, origin->root), origin->url.path, request);
    if (refusal)
        return refusal;
    if (!SET(URL, url) || !set_method(transfer, request) || !set_headers(transfer, request) ||
        (addresses && !set_addresses(transfer, addresses)))
        return CAUSE_NO_MEMORY;
    transfer->request = request;
    transfer->sent = false;
    transfer->received = 0;
    transfer->refusal = NULL;
    transfer->cause[0] = '\0';
    http_head_init(&transfer->head);
    return NULL;
}

static struct upstream_reply loaded_reply(struct http_transfer *transfer,
                                          enum upstream_status status) {
    struct upstream_reply reply = reply_of(status, NULL);
    reply.ttl = http_head_ttl(&transfer->head);
    reply.validator = http_head_validator(&transfer->head, transfer->validator);
    if (status == UPSTREAM_NOT_MODIFIED) {
        if (!reply.validator.length)
            reply.validator = transfer->request->validator;
        return reply;
    }
    if (!make_room(transfer, transfer->received))
        return reply_of(UPSTREAM_REFUSED, transfer->refusal);
    reply.value = transfer->body;
    if (reply.value->length > transfer->received &&
        !blob_resize(reply.value, transfer->received, NULL))
        reply.value->length = transfer->received;
    return reply;
}

struct upstream_reply http_transfer_reply(struct http_transfer *transfer, CURLcode result) {
    if (transfer->refusal)
        return reply_of(UPSTREAM_REFUSED, transfer->refusal);
    if (result == CURLE_ABORTED_BY_CALLBACK)
        return reply_of(UPSTREAM_FAILED, "the upstream closed the connection");
    bool gave_up_on_body = result == CURLE_WRITE_ERROR && !wants_body(transfer);
    if (result != CURLE_OK && !gave_up_on_body)
        return reply_of(UPSTREAM_FAILED,
                        transfer->cause[0] ? transfer->cause : libcurl.easy_strerror(result));
    if (!transfer->head.complete)
        return reply_of(UPSTREAM_FAILED, "the reply ended inside its header");
    enum upstream_status status = http_outcome(transfer->head.status, transfer->request);
    if (status == UPSTREAM_FAILED || status == UPSTREAM_REFUSED) {
        snprintf(transfer->cause, sizeof transfer->cause, "HTTP status %u", transfer->head.status);
        return reply_of(status, transfer->cause);
    }
    if (transfer->method != UPSTREAM_LOAD || status == UPSTREAM_NOT_FOUND)
        return reply_of(status, NULL);
    return loaded_reply(transfer, status);
}

void http_transfer_end(struct http_transfer *transfer) {
    blob_release(transfer->body);
    transfer->body = NULL;
    transfer->request = NULL;
}
#endif
