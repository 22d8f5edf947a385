/* The three protocols, for the files of this folder. */
#pragma once
#include "protocol/protocol.h"

#define BAD_FORMAT "CLIENT_ERROR bad command line format"
#define BINARY_REQUEST_MAGIC 0x80

/* Parsers get a zeroed request and at least one byte. */
size_t text_parse(struct parser *parser, struct text input, struct request *request,
                  char key_buffer[KEY_MAX]);
size_t text_parse_next_key(struct parser *parser, struct text input, struct request *request);
size_t binary_parse(struct parser *parser, struct text input, struct request *request);

/* A text line, being parsed into a request. */
struct line {
    struct text rest; /* the words not yet taken, without the line's ending */
    struct request *request;
    char *key_buffer;
    bool has_body; /* a body follows, even if the request is invalid; its length is in `value` */
};

/* Makes the request OP_INVALID, to be answered with `message`. Returns false. */
static inline bool line_refuse(struct line *line, const char *message) {
    line->request->operation = OP_INVALID;
    line->request->words = text_of(message);
    return false;
}
bool line_take_body_length(struct line *line, struct text word);

/* The request has its operation already. */
bool meta_parse(struct line *line);

void text_reply(struct output *output, const struct request *request, const struct result *result);
/* The line for a status that text and meta report alike, or NULL. */
const char *text_error_line(const struct request *request, enum status status);
void meta_reply(struct output *output, const struct request *request, const struct result *result,
                struct text tags);
void binary_reply(struct output *output, const struct request *request,
                  const struct result *result);
void binary_stat(struct output *output, const struct request *request, struct text name,
                 struct text value);
