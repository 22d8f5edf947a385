/* Requests in the binary protocol. */
#include "protocol/binary.h"

#define BODY_MAX GIB
#define NEVER_CREATE UINT32_MAX /* as the lifetime of a counter */

enum { OPCODE_SASL_STEP = 0x22, MECHANISM_MAX = 32 };
enum presence { ABSENT, REQUIRED, OPTIONAL };

struct opcode {
    bool known;
    uint8_t operation, mode;
    uint8_t extras; /* their length; a flush may also have none */
    uint8_t key, value;
    uint32_t options;
};

#define GET(extras, options)                                                                       \
    { true, OP_GET, 0, extras, REQUIRED, ABSENT, options }
#define STORE(mode, extras, options)                                                               \
    { true, OP_STORE, mode, extras, REQUIRED, OPTIONAL, options }
#define KEYED(operation, extras, options)                                                          \
    { true, operation, 0, extras, REQUIRED, ABSENT, options }
#define BARE(operation, extras, options)                                                           \
    { true, operation, 0, extras, ABSENT, ABSENT, options }

static const struct opcode opcodes[256] = {
    [0x00] = GET(0, 0),
    [0x01] = STORE(MODE_SET, 8, 0),
    [0x02] = STORE(MODE_ADD, 8, 0),
    [0x03] = STORE(MODE_REPLACE, 8, 0),
    [0x04] = KEYED(OP_DELETE, 0, 0),
    [0x05] = KEYED(OP_ARITHMETIC, 20, 0),
    [0x06] = KEYED(OP_ARITHMETIC, 20, WITH_DECREMENT),
    [0x07] = BARE(OP_QUIT, 0, 0),
    [0x08] = BARE(OP_FLUSH, 4, 0),
    [0x09] = GET(0, WITH_QUIET),
    [0x0a] = BARE(OP_NOOP, 0, 0),
    [0x0b] = BARE(OP_VERSION, 0, 0),
    [0x0c] = GET(0, WITH_KEY),
    [0x0d] = GET(0, WITH_KEY | WITH_QUIET),
    [0x0e] = STORE(MODE_APPEND, 0, 0),
    [0x0f] = STORE(MODE_PREPEND, 0, 0),
    [0x10] = {true, OP_STATS, 0, 0, OPTIONAL, ABSENT, 0},
    [0x11] = STORE(MODE_SET, 8, WITH_QUIET),
    [0x12] = STORE(MODE_ADD, 8, WITH_QUIET),
    [0x13] = STORE(MODE_REPLACE, 8, WITH_QUIET),
    [0x14] = KEYED(OP_DELETE, 0, WITH_QUIET),
    [0x15] = KEYED(OP_ARITHMETIC, 20, WITH_QUIET),
    [0x16] = KEYED(OP_ARITHMETIC, 20, WITH_DECREMENT | WITH_QUIET),
    [0x17] = BARE(OP_QUIT, 0, WITH_QUIET),
    [0x18] = BARE(OP_FLUSH, 4, WITH_QUIET),
    [0x19] = STORE(MODE_APPEND, 0, WITH_QUIET),
    [0x1a] = STORE(MODE_PREPEND, 0, WITH_QUIET),
    [0x1c] = KEYED(OP_TOUCH, 4, WITH_TOUCH),
    [0x1d] = GET(4, WITH_TOUCH),
    [0x1e] = GET(4, WITH_TOUCH | WITH_QUIET),
    [0x20] = BARE(OP_MECHANISMS, 0, 0),
    [0x21] = {true, OP_LOGIN, 0, 0, REQUIRED, OPTIONAL, 0},
    [OPCODE_SASL_STEP] = {true, OP_LOGIN, 0, 0, REQUIRED, OPTIONAL, 0},
    [0x23] = GET(4, WITH_TOUCH | WITH_KEY),
    [0x24] = GET(4, WITH_TOUCH | WITH_KEY | WITH_QUIET),
};

static uint64_t take_number(const char **at, size_t bytes) {
    uint64_t number = 0;
    while (bytes--)
        number = number << 8 | (unsigned char)*(*at)++;
    return number;
}

static bool allows(enum presence presence, size_t length) {
    return presence == OPTIONAL || (presence == REQUIRED) == (length > 0);
}

static size_t refuse(struct request *request, enum status refusal, uint32_t options) {
    request->operation = OP_INVALID;
    request->refusal = refusal;
    request->options = options;
    return sizeof(struct binary_header);
}

static void read_extras(struct request *request, const char *at, size_t length) {
    if (request->operation == OP_ARITHMETIC) {
        request->delta = take_number(&at, 8);
        request->initial = take_number(&at, 8);
        request->vivify_exptime = (int64_t)take_number(&at, 4);
        if (request->vivify_exptime != NEVER_CREATE)
            request->options |= WITH_VIVIFY;
    } else if (length) {
        request->flags = (uint32_t)take_number(&at, length - 4);
        request->exptime = (int64_t)take_number(&at, 4);
    }
}

static void read_cas(struct request *request, uint64_t cas) {
    if (!cas || request->operation == OP_GET || request->operation == OP_TOUCH)
        return;
    request->options |= WITH_COMPARE;
    request->compare_cas = cas;
    if (request->operation == OP_STORE && request->mode < MODE_APPEND)
        request->mode = MODE_CAS;
}

/* PLAIN sends "identity NUL user NUL password", and has no second step. Anything else logs in as
 * nobody, and fails. */
static void read_login(struct request *request) {
    const char *end = request->value.data + request->value.length;
    bool plain = text_is(request->key, "PLAIN") && request->opcode != OPCODE_SASL_STEP;
    const char *first =
        plain && request->value.data ? memchr(request->value.data, 0, request->value.length) : NULL;
    const char *second = first ? memchr(first + 1, 0, (size_t)(end - first - 1)) : NULL;
    request->key.length = request->value.length = 0;
    if (!second)
        return;
    request->key = (struct text){first + 1, (size_t)(second - first - 1)};
    request->value = (struct text){second + 1, (size_t)(end - second - 1)};
}

static bool open_to_all(const struct opcode *opcode) {
    return opcode->operation == OP_LOGIN || opcode->operation == OP_MECHANISMS ||
           opcode->operation == OP_VERSION;
}

/* The refusals that leave the connection open. */
static enum status reason_to_skip(const struct opcode *opcode, const struct binary_header *header) {
    if (!opcode->known)
        return STATUS_UNKNOWN_COMMAND;
    if (opcode->operation != OP_LOGIN)
        return STATUS_OK;
    if (header->key_length > MECHANISM_MAX)
        return STATUS_MALFORMED;
    return header->body_length > PROTOCOL_BODY_BUFFERED ? STATUS_LOGIN_FAILED : STATUS_OK;
}

/* Returns 0 if the header is acceptable. */
static size_t check_header(struct parser *parser, const struct binary_header *header,
                           struct request *request) {
    const struct opcode *opcode = &opcodes[header->opcode];
    size_t prefix = (size_t)header->key_length + header->extras_length;
    if (header->magic != BINARY_REQUEST_MAGIC)
        return refuse(request, STATUS_MALFORMED, WITH_CLOSE | WITH_QUIET);
    if (prefix > header->body_length)
        return refuse(request, STATUS_UNKNOWN_COMMAND, WITH_CLOSE);
    if (header->body_length > BODY_MAX)
        return refuse(request, STATUS_MALFORMED, WITH_CLOSE);
    if (parser->locked && !open_to_all(opcode))
        return refuse(request, STATUS_LOGIN_FAILED, WITH_CLOSE);
    if (header->key_length > KEY_MAX)
        return refuse(request, STATUS_MALFORMED, WITH_CLOSE);
    enum status refusal = reason_to_skip(opcode, header);
    if (refusal != STATUS_OK) {
        parser->skip = header->body_length;
        return refuse(request, refusal, 0);
    }
    bool extras_fit = header->extras_length == opcode->extras ||
                      (opcode->operation == OP_FLUSH && !header->extras_length);
    if (!extras_fit || !allows(opcode->key, header->key_length) ||
        !allows(opcode->value, header->body_length - prefix))
        return refuse(request, STATUS_MALFORMED, WITH_CLOSE);
    return 0;
}

size_t binary_parse(struct parser *parser, struct text input, struct request *request) {
    struct binary_header header;
    if (input.length < sizeof header)
        return 0;
    memcpy(&header, input.data, sizeof header);
    header.key_length = be16toh(header.key_length);
    header.body_length = be32toh(header.body_length);
    request->dialect = DIALECT_BINARY;
    request->opcode = header.opcode;
    request->opaque = header.opaque;
    size_t refused = check_header(parser, &header, request);
    if (refused)
        return refused;

    const struct opcode *opcode = &opcodes[header.opcode];
    size_t value_at = sizeof header + header.extras_length + header.key_length;
    size_t value_length = sizeof header + header.body_length - value_at;
    bool buffered = value_length <= PROTOCOL_BODY_BUFFERED;
    size_t size = value_at + (buffered ? value_length : 0);
    if (input.length < size)
        return 0;
    request->operation = opcode->operation;
    request->mode = opcode->mode;
    request->options = opcode->options | (buffered ? 0 : WITH_BODY_TO_COME);
    request->key = (struct text){input.data + value_at - header.key_length, header.key_length};
    request->value =
        (struct text){buffered && opcode->value ? input.data + value_at : NULL, value_length};
    read_extras(request, input.data + sizeof header, header.extras_length);
    read_cas(request, be64toh(header.cas));
    if (request->operation == OP_STATS)
        request->words = request->key;
    if (request->operation == OP_LOGIN)
        read_login(request);
    return size;
}
