/* Carries one of the loader's requests after another, over one connection.
 *
 * An *exchange* is one HTTP request and its reply. Most requests take one. A further exchange
 * follows a redirect, a 304 about another version, a kept connection that proved to be out of step,
 * or a certificate that the system's other list of authorities may vouch for. */
#pragma once
#include "base/list.h"
#include "upstream/http_body.h"
#include "upstream/http_caching.h"
#include "upstream/http_connection.h"

struct http_transfer {
    struct list link;                  /* the client's */
    struct http_connection connection; /* its handle's CURLINFO_PRIVATE is the transfer */

    /* About the request. */
    struct upstream_request *request;
    bool conditional; /* the request's validator is being sent */
    bool switched_trust;
    char *redirected_url;
    uint64_t redirects;
    int64_t ttl, stale_limit; /* the strictest of the redirects' and the last reply's */
    struct tag_list tags;     /* of all those replies */
    const char *remark;       /* why a redirect was not followed, or empty */

    /* About the exchange. */
    int64_t began;
    struct curl_slist conditions[2];
    char condition_lines[2][HTTP_CONDITION_SIZE];
    struct http_head head;
    struct http_body body;
    size_t discarded;
    bool hung_up; /* the head said all that is needed, and the rest was not read */

    /* What the reply points to. */
    char validator[VALIDATOR_MAX];
    char cause[128];
};

/* The arguments are those of http_connection_init. */
struct http_transfer *http_transfer_create(const struct http_origin *origin,
                                           const struct addresses *addresses);
void http_transfer_destroy(struct http_transfer *transfer);
/* Makes the handle ready to be added to a multi handle. Returns NULL, or why the request is
 * refused. */
const char *http_transfer_begin(struct http_transfer *transfer, struct upstream_request *request);
/* For an exchange that has ended and left its multi handle. Returns true if the handle is ready to
 * be added again, for a further exchange. Otherwise it fills in the reply, which points into the
 * transfer and is valid until http_transfer_end. */
bool http_transfer_continue(struct http_transfer *transfer, CURLcode result,
                            struct upstream_reply *reply);
void http_transfer_end(struct http_transfer *transfer);
