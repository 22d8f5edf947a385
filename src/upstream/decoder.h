/* Turns an upstream's bytes into replies, for the protocols in which a reply is some lines and
 * at most one value of announced length. The value goes straight into a blob, and one that is too
 * large is refused as soon as it is announced. No I/O, so any bytes may be fed in any pieces. */
#pragma once
#include <event2/buffer.h>

#include "upstream/tag_lists.h"
#include "upstream/url.h"

enum { DECODER_LINE_MAX = 1024 + TAGS_HASHES_SIZE(TAGS_MAX) };

/* What the URL says. */
struct endpoint {
    struct url url;
    bool secure; /* the scheme asks for TLS */
    const char *template;
    uint32_t database;
};

enum decoded {
    DECODED_NOTHING, /* more bytes are needed */
    DECODED_REPLY,
    DECODED_RUBBISH, /* `reply.cause` says why the connection cannot go on */
};

enum greeting { GREETING_SENT, GREETING_OVER, GREETING_NO_MEMORY };

/* A command that larder sent for its own sake, and whose answer is one line. */
enum errand { ERRAND_NONE, ERRAND_PROBE, ERRAND_RETURN_LEASE };

struct decoder {
    const struct dialect *dialect;
    uint64_t value_limit;
    struct reserve_claim *claim; /* of the request whose reply is being read */
    enum errand errand;          /* set by the caller, for the next reply only */
    struct upstream_reply reply;
    bool out_of_step; /* the reply stands, but no later one on this connection can be trusted */
    bool won_lease;   /* the upstream expects larder to recompute the value that has this `cas` */
    uint64_t cas;
    unsigned stage; /* of the greeting; this and the next two are the dialect's */
    unsigned step;  /* within a reply */
    void *parser;
    uint64_t value_left; /* bytes still to come, with the CRLF; skipped if there is no blob */
    unsigned lines_after_value; /* that belong to the same reply */
    unsigned lines_to_skip;     /* the same, after a value that is skipped */
    size_t line_length;
    char line[DECODER_LINE_MAX];
    char cause[160];
    struct tag_list tags;
};

struct dialect {
    bool (*parse_url)(struct endpoint *endpoint, const char *url, struct error *error);
    /* Appends the next command that a new connection needs. It is answered before the next call. */
    enum greeting (*greet)(struct decoder *decoder, const struct endpoint *endpoint,
                           struct evbuffer *output);
    /* Returns NULL, or why the request cannot be sent, in which case `output` is discarded. */
    const char *(*encode)(const struct endpoint *endpoint, const struct upstream_request *request,
                          struct evbuffer *output);
    /* Gives up the lease that the reply to `request` won. NULL where there are no leases. */
    bool (*return_lease)(const struct endpoint *endpoint, const struct upstream_request *request,
                         uint64_t cas, struct evbuffer *output);
    /* A command that changes nothing, and whether a line shows that the server is still there. */
    const char *probe;
    bool (*answers_probe)(struct text line);
    /* These take a line without its CRLF, and fill in `reply`. */
    enum decoded (*greeting_line)(struct decoder *decoder, struct text line);
    enum decoded (*reply_line)(struct decoder *decoder, enum upstream_operation operation,
                               struct text line);
    void (*free_parser)(void *parser);
};

extern const struct dialect memcached_dialect;
extern const struct dialect redis_dialect;

void decoder_init(struct decoder *decoder, const struct dialect *dialect, uint64_t value_limit);
void decoder_destroy(struct decoder *decoder);
/* Takes bytes off `input` up to the end of the reply to `request`, or to a greeting if that is
 * NULL. After DECODED_REPLY, read `reply` and call decoder_next. */
enum decoded decoder_feed(struct decoder *decoder, const struct upstream_request *request,
                          struct text *input);
void decoder_next(struct decoder *decoder);
/* Whether the rest of a reply that has already been refused is still to come. */
bool decoder_is_skipping(const struct decoder *decoder);

/* For dialects. A reply ends with this outcome... */
enum decoded decoder_finish(struct decoder *decoder, enum upstream_status status);
/* ...or goes on with a value of this length, and then `lines_after` more lines. If the value is
 * refused, or the reply has a cause already, the reply ends here and all of that is skipped. */
enum decoded decoder_expect_value(struct decoder *decoder, uint64_t length, unsigned lines_after);
/* Sets the reply's status, and a cause that quotes the upstream. */
void decoder_blame(struct decoder *decoder, enum upstream_status status, const char *what,
                   struct text quote);
enum decoded decoder_give_up(struct decoder *decoder, const char *cause);
