/* Bytes to requests, and results to bytes, for memcached's text, meta and binary protocols. No
 * input or output happens here, and nothing is known of the cache. */
#pragma once
#include "config/config.h"
#include "protocol/output.h"
#include "protocol/request.h"

#define PROTOCOL_LINE_MAX 2048
#define PROTOCOL_TAGGED_LINE_MAX (PROTOCOL_LINE_MAX + TAGS_MAX * (TAG_LENGTH_MAX + 1))
#define PROTOCOL_GET_LINE_DEFAULT (4 * MIB)
/* A longer body is left to the caller, who can read it straight into its final place. */
#define PROTOCOL_BODY_BUFFERED 4095

/* Where a connection is in its input. Copying it saves that place. The caller sets `binding`,
 * `locked` and `get_line_max`; the rest starts zeroed. */
struct parser {
    uint8_t binding; /* enum binding; BINDING_AUTO is settled by the first byte */
    bool locked;     /* nothing but a login is accepted */
    uint16_t get_options;
    uint32_t get_line_max; /* the longest line of a get; 0 for PROTOCOL_GET_LINE_DEFAULT */
    uint32_t keys_left;    /* bytes of a get's line that hold keys not yet parsed */
    /* The bytes of that line after its keys. Until a line is whole, this is instead how many bytes
     * have been searched for its newline. */
    uint32_t line_rest;
    uint32_t skip;
    int64_t get_exptime;
};

/* Returns how many bytes the request took, or 0 if it is incomplete. Input not taken must be
 * offered again. `key_buffer` receives a key that had to be decoded, or an error's text. */
size_t protocol_parse(struct parser *parser, struct text input, struct request *request,
                      char key_buffer[KEY_MAX]);

/* What `help` says of one command. */
struct command_help {
    const char *name, *arguments, *summary;
};
/* For each text or meta command that the parser knows by name. Past the last, `name` is NULL. */
struct command_help protocol_command_help(size_t index);

/* For a request WITH_BODY_TO_COME: how many bytes follow its value to end the body. */
static inline size_t protocol_trailer_size(const struct request *request) {
    return request->dialect == DIALECT_BINARY ? 0 : 2;
}
/* Makes the request OP_INVALID if those closing bytes are wrong. */
void protocol_check_trailer(struct request *request, const char *trailer);
void protocol_skip_body(struct parser *parser, const struct request *request);

/* `result` needs only its status unless that is STATUS_OK for an operation on a key. A text get is
 * closed by protocol_end_get, which is where it reports any failure. */
void protocol_reply(struct output *output, const struct request *request,
                    const struct result *result);
/* For a get WITH_TAGS. They are packed, or TAGS_UNKNOWN. */
void protocol_reply_with_tags(struct output *output, const struct request *request,
                              const struct result *result, struct text tags);
void protocol_reply_status(struct output *output, const struct request *request,
                           enum status status);
void protocol_end_get(struct output *output, bool failed);
/* Answers a request that cannot be buffered. The connection must close afterwards. */
void protocol_refuse_input(struct output *output, const struct parser *parser);

void protocol_stat(struct output *output, const struct request *request, const char *name,
                   struct text value);
void protocol_end_stats(struct output *output, const struct request *request);
