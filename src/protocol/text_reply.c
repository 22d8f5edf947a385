/* Replies in the text protocol. */
#include "protocol/dialects.h"

enum { VALUE_LINE_EXTRA = 64 };

const char *text_error_line(const struct request *request, enum status status) {
    switch (status) {
    case STATUS_NOT_A_NUMBER:
        return "CLIENT_ERROR cannot increment or decrement non-numeric value";
    case STATUS_TOO_LARGE:
        return "SERVER_ERROR object too large for cache";
    case STATUS_NO_MEMORY:
        return request->operation == OP_STORE ? "SERVER_ERROR out of memory storing object"
                                              : "SERVER_ERROR out of memory";
    case STATUS_UPSTREAM_FAILED:
        return request->operation == OP_GET ? "SERVER_ERROR load from upstream failed"
                                            : "SERVER_ERROR write to upstream failed";
    case STATUS_FORBIDDEN:
        return request->operation == OP_DELETE ? "CLIENT_ERROR delete_tag not allowed"
                                               : "CLIENT_ERROR flush_all not allowed";
    case STATUS_LOGIN_FAILED:
        return "CLIENT_ERROR authentication failure";
    case STATUS_UNKNOWN_COMMAND:
        return "ERROR";
    case STATUS_MALFORMED:
        return BAD_FORMAT;
    default:
        return NULL;
    }
}

static void reply_value(struct output *output, const struct request *request,
                        const struct result *result) {
    size_t copied = result->blob ? 0 : result->value.length;
    char *at = output_reserve(output, request->key.length + VALUE_LINE_EXTRA + copied);
    if (!at)
        return;
    at = text_put(text_put(at, text_of("VALUE ")), request->key);
    *at++ = ' ';
    at = text_put_u64(at, result->flags);
    *at++ = ' ';
    at = text_put_u64(at, result->value.length);
    if (request->options & WITH_CAS) {
        *at++ = ' ';
        at = text_put_u64(at, result->cas);
    }
    at = text_put(at, text_of("\r\n"));
    if (LIKELY(!result->blob)) {
        output_commit(output, text_put(text_put(at, result->value), text_of("\r\n")));
        return;
    }
    output_commit(output, at);
    output_value(output, result->value, result->blob);
    output_line(output, "");
}

static const char *success_line(enum operation operation) {
    switch (operation) {
    case OP_STORE:
    case OP_LOGIN:
        return "STORED";
    case OP_DELETE:
        return "DELETED";
    case OP_TOUCH:
        return "TOUCHED";
    case OP_VERSION:
        return "VERSION " MEMCACHED_VERSION;
    default:
        return "OK";
    }
}

static const char *status_line(const struct request *request, enum status status) {
    switch (status) {
    case STATUS_OK:
        return success_line(request->operation);
    case STATUS_NOT_FOUND:
        return "NOT_FOUND";
    case STATUS_NOT_STORED:
        return "NOT_STORED";
    case STATUS_EXISTS:
        return "EXISTS";
    default:
        return text_error_line(request, status);
    }
}

void text_reply(struct output *output, const struct request *request, const struct result *result) {
    if (request->operation == OP_GET) {
        if (result->status == STATUS_OK)
            reply_value(output, request, result);
    } else if (request->options & WITH_QUIET) {
        /* noreply silences errors too: the client would take them for replies to later requests. */
    } else if (request->operation == OP_INVALID) {
        output_line(output, request->words.data);
    } else if (request->operation == OP_ARITHMETIC && result->status == STATUS_OK) {
        char *at = output_reserve(output, TEXT_U64_MAX + 2);
        if (at)
            output_commit(output, text_put(text_put_u64(at, result->number), text_of("\r\n")));
    } else {
        output_line(output, status_line(request, result->status));
    }
}
