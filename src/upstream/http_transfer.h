/* One libcurl easy handle, which carries one request after another. */
#pragma once
#include "base/list.h"
#include "upstream/http_message.h"
#include "upstream/libcurl.h"
#include "upstream/resolver.h"
#include "upstream/url.h"

/* What all of a client's transfers have in common. */
struct http_origin {
    const struct cache_config *config;
    struct url url;
    bool secure;
    char root[URL_HOST_MAX + 32]; /* the URL up to its path, without credentials */
    struct curl_slist *headers;
    struct curl_slist *write_headers;
};

struct http_transfer {
    struct list link; /* the client's */
    const struct http_origin *origin;
    CURL *easy; /* its CURLINFO_PRIVATE is the transfer */
    struct curl_slist *addresses;
    struct upstream_request *request;
    enum upstream_operation method;
    bool sent;
    struct curl_slist conditions[2];
    char condition_lines[2][HTTP_CONDITION_SIZE];
    struct http_head head;
    struct blob *body;
    size_t received;
    const char *refusal;
    char validator[VALIDATOR_MAX];
    char cause[CURL_ERROR_SIZE];
};

/* The origin starts zeroed, and needs destroying even if this fails. */
bool http_origin_init(struct http_origin *origin, const struct cache_config *config,
                      struct error *error);
void http_origin_destroy(struct http_origin *origin);

struct http_transfer *http_transfer_create(const struct http_origin *origin);
void http_transfer_destroy(struct http_transfer *transfer);
/* Makes the handle ready to be added to a multi handle. `addresses` is NULL if the host is one.
 * Returns NULL, or why the request is refused. */
const char *http_transfer_begin(struct http_transfer *transfer, struct upstream_request *request,
                                const struct addresses *addresses);
/* The reply points into the transfer, and is valid until http_transfer_end. */
struct upstream_reply http_transfer_reply(struct http_transfer *transfer, CURLcode result);
void http_transfer_end(struct http_transfer *transfer);
