#include "protocol/dialects.h"

size_t protocol_parse(struct parser *parser, struct text input, struct request *request,
                      char key_buffer[KEY_MAX]) {
    if (!input.length)
        return 0;
    static const struct request blank;
    *request = blank;
    if (parser->keys_left)
        return text_parse_next_key(parser, input, request);
    if (UNLIKELY(parser->skip)) {
        uint32_t skipped = (uint32_t)min_u64(parser->skip, input.length);
        parser->skip -= skipped;
        request->operation = OP_NOTHING;
        return skipped;
    }
    if (UNLIKELY(parser->binding == BINDING_AUTO))
        parser->binding =
            (unsigned char)input.data[0] == BINARY_REQUEST_MAGIC ? BINDING_BINARY : BINDING_ASCII;
    return parser->binding == BINDING_BINARY ? binary_parse(parser, input, request)
                                             : text_parse(parser, input, request, key_buffer);
}

void protocol_check_trailer(struct request *request, const char *trailer) {
    if (request->dialect == DIALECT_BINARY || memcmp(trailer, "\r\n", 2) == 0)
        return;
    request->operation = OP_INVALID;
    request->words = text_of("CLIENT_ERROR bad data chunk");
}

void protocol_skip_body(struct parser *parser, const struct request *request) {
    parser->skip = (uint32_t)(request->value.length + protocol_trailer_size(request));
}

void protocol_reply(struct output *output, const struct request *request,
                    const struct result *result) {
    if (request->dialect == DIALECT_TEXT)
        text_reply(output, request, result);
    else if (request->dialect == DIALECT_META)
        meta_reply(output, request, result, (struct text){0});
    else
        binary_reply(output, request, result);
}

void protocol_reply_with_tags(struct output *output, const struct request *request,
                              const struct result *result, struct text tags) {
    meta_reply(output, request, result, tags);
}

void protocol_reply_status(struct output *output, const struct request *request,
                           enum status status) {
    protocol_reply(output, request, &(struct result){.status = status});
}

void protocol_end_get(struct output *output, bool failed) {
    output_line(output, failed ? text_error_line(&(struct request){.operation = OP_GET},
                                                 STATUS_UPSTREAM_FAILED)
                               : "END");
}

void protocol_refuse_input(struct output *output, const struct parser *parser) {
    if (parser->binding != BINDING_BINARY)
        output_line(output, "SERVER_ERROR out of memory reading request");
}

void protocol_stat(struct output *output, const struct request *request, const char *name,
                   struct text value) {
    if (request->dialect == DIALECT_BINARY) {
        binary_stat(output, request, text_of(name), value);
        return;
    }
    output_format(output, "STAT %s ", name);
    output_write(output, value);
    output_line(output, "");
}

void protocol_end_stats(struct output *output, const struct request *request) {
    if (request->dialect == DIALECT_BINARY)
        binary_stat(output, request, text_of(""), text_of(""));
    else
        output_line(output, "END");
}
