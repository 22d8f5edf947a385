/* Turns the bytes of a larder's or a Redis's feed into calls to the listener. No I/O, so any bytes
 * may be fed in any pieces, and nothing is buffered but one line or one key. */
#pragma once
#include <event2/buffer.h>

#include "upstream/feed.h"

/* The longest key that the Redis driver asks for. A longer one is nothing that a cache holds. */
enum { FEED_LINE_MAX = 4096 };

struct feed_decoder {
    const struct feed_dialect *dialect;
    struct feed_listener *listener;
    /* Where a larder's stream had got to. These two outlast a connection. */
    uint64_t source, position;

    bool subscribed;
    bool failed;
    unsigned step;        /* the dialect's */
    uint64_t keys_left;   /* of Redis's current message */
    uint64_t string_left; /* bytes of a string of announced length, with its CRLF */
    size_t length;        /* goes on counting past what fits */
    char line[FEED_LINE_MAX + 2];
};

struct feed_dialect {
    /* Appends the commands that subscribe, for a connection that has logged in. */
    bool (*subscribe)(const struct feed_decoder *decoder, struct text prefix,
                      struct evbuffer *output);
    const char *heartbeat_request;
    /* Takes a line without its CRLF. */
    void (*take_line)(struct feed_decoder *decoder, struct text line);
    /* Takes a string that take_line announced. Its data is NULL if it was too long to keep. */
    void (*take_string)(struct feed_decoder *decoder, struct text string);
};

extern const struct feed_dialect larder_feed_dialect;
extern const struct feed_dialect redis_feed_dialect;

/* For each new connection. */
void feed_decoder_restart(struct feed_decoder *decoder);
/* After a failure, further input is ignored. */
void feed_decoder_take(struct feed_decoder *decoder, struct text input);
/* Tells the listener, unless it has been told of a failure already. */
void feed_decoder_fail(struct feed_decoder *decoder, const char *cause);
