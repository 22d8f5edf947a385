/* Replies in the binary protocol. */
#include "protocol/binary.h"

struct packet {
    uint16_t status;
    uint64_t cas;
    struct text extras, key, value;
    struct blob *blob;
};

static const struct {
    uint16_t code;
    const char *message;
} failures[] = {
    [STATUS_NOT_FOUND] = {0x01, "Not found"},
    [STATUS_EXISTS] = {0x02, "Data exists for key."},
    [STATUS_TOO_LARGE] = {0x03, "Too large."},
    [STATUS_MALFORMED] = {0x04, "Invalid arguments"},
    [STATUS_NOT_STORED] = {0x05, "Not stored."},
    [STATUS_NOT_A_NUMBER] = {0x06, "Non-numeric server-side value for incr or decr"},
    [STATUS_FORBIDDEN] = {0x20, "Auth failure."},
    [STATUS_LOGIN_FAILED] = {0x20, "Auth failure."},
    [STATUS_UNKNOWN_COMMAND] = {0x81, "Unknown command"},
    [STATUS_NO_MEMORY] = {0x82, "Out of memory allocating item"},
    [STATUS_UPSTREAM_FAILED] = {0x84, "Upstream failed"},
};

static void send_packet(struct output *output, const struct request *request,
                        const struct packet *packet) {
    struct binary_header header = {
        .magic = BINARY_RESPONSE_MAGIC,
        .opcode = request->opcode,
        .key_length = htobe16((uint16_t)packet->key.length),
        .extras_length = (uint8_t)packet->extras.length,
        .status = htobe16(packet->status),
        .body_length =
            htobe32((uint32_t)(packet->extras.length + packet->key.length + packet->value.length)),
        .opaque = request->opaque,
        .cas = htobe64(packet->cas),
    };
    char *at = output_reserve(output, sizeof header + packet->extras.length + packet->key.length);
    if (!at)
        return;
    at = mempcpy(at, &header, sizeof header);
    if (packet->extras.length)
        at = text_put(at, packet->extras);
    if (packet->key.length)
        at = text_put(at, packet->key);
    output_commit(output, at);
    output_value(output, packet->value, packet->blob);
}

void binary_stat(struct output *output, const struct request *request, struct text name,
                 struct text value) {
    send_packet(output, request, &(struct packet){.key = name, .value = value});
}

static void reply_failure(struct output *output, const struct request *request,
                          enum status status) {
    if (status == STATUS_NOT_STORED && request->mode == MODE_ADD)
        status = STATUS_EXISTS;
    if (status == STATUS_NOT_STORED && request->mode == MODE_REPLACE)
        status = STATUS_NOT_FOUND;
    bool missed = request->operation == OP_GET && status == STATUS_NOT_FOUND;
    if (request->options & WITH_QUIET && (missed || request->operation == OP_INVALID))
        return;
    struct packet packet = {.status = failures[status].code};
    if (missed && request->options & WITH_KEY)
        packet.key = request->key;
    else
        packet.value = text_of(failures[status].message);
    send_packet(output, request, &packet);
}

static void reply_success(struct output *output, const struct request *request,
                          const struct result *result) {
    uint32_t flags = htobe32(result->flags);
    uint64_t number = htobe64(result->number);
    struct packet packet = {.cas = request->operation == OP_DELETE ? 0 : result->cas};
    if (request->operation == OP_GET || request->operation == OP_TOUCH)
        packet.extras = (struct text){(const char *)&flags, sizeof flags};
    if (request->options & WITH_KEY)
        packet.key = request->key;
    switch (request->operation) {
    case OP_GET:
        packet.value = result->value;
        packet.blob = result->blob;
        break;
    case OP_ARITHMETIC:
        packet.value = (struct text){(const char *)&number, sizeof number};
        break;
    case OP_VERSION:
        packet.value = text_of(MEMCACHED_VERSION);
        break;
    case OP_MECHANISMS:
        packet.value = text_of("PLAIN");
        break;
    case OP_LOGIN:
        packet.value = text_of("Authenticated");
        break;
    default:
        break;
    }
    send_packet(output, request, &packet);
}

void binary_reply(struct output *output, const struct request *request,
                  const struct result *result) {
    enum status status = request->operation == OP_INVALID ? request->refusal : result->status;
    if (status != STATUS_OK)
        reply_failure(output, request, status);
    else if (request->operation == OP_GET || !(request->options & WITH_QUIET))
        reply_success(output, request, result);
}
