#include "requests.h"

#include "binary.h"
#include "values.h"

/* Room for any request with one key, apart from its value. */
enum { LINE_ROOM = 96 };

static char *begin(struct batch *batch, size_t extra) {
    return bytes_reserve(&batch->output, LINE_ROOM + extra);
}

static void finish(struct batch *batch, char *out) {
    batch->output.end = (size_t)(DATA_PUT(out, "\r\n") - batch->output.data);
}

static char *put_key(char *out, struct batch *batch, enum reply reply, struct item item) {
    struct step *step = batch_expect(batch, reply);
    step->key_number = item.number;
    step->amount = item.size;
    data_key(step->key, item.group, item.number);
    data_key(out, item.group, item.number);
    return out + DATA_KEY_SIZE;
}

static char *put_storage_line(char *out, struct batch *batch, struct item item, uint32_t ttl,
                              uint32_t size) {
    out = put_key(out, batch, REPLY_STORED, item);
    out = data_put_number(DATA_PUT(out, " 0 "), ttl);
    out = data_put_number(DATA_PUT(out, " "), size);
    return DATA_PUT(out, "\r\n");
}

void request_get(struct batch *batch, const struct item *items, size_t count) {
    char *out = DATA_PUT(begin(batch, count * (DATA_KEY_SIZE + 1)), "get");
    for (size_t i = 0; i < count; i++)
        out = put_key(DATA_PUT(out, " "), batch, REPLY_ITEM, items[i]);
    batch_expect(batch, REPLY_END);
    finish(batch, out);
}

void request_get_absent(struct batch *batch, struct item item) {
    finish(batch, put_key(DATA_PUT(begin(batch, 0), "get "), batch, REPLY_END, item));
}

void request_set(struct batch *batch, struct item item, uint32_t ttl) {
    char *key = DATA_PUT(begin(batch, item.size), "set ");
    char *out = put_storage_line(key, batch, item, ttl, item.size);
    const char *listed = values_of_key(item.number).data;
    finish(batch, listed ? mempcpy(out, listed, item.size) : data_put_value(out, key, item.size));
}

void request_append(struct batch *batch, struct item item, uint32_t added) {
    char *key = DATA_PUT(begin(batch, added), "append ");
    char *out = put_storage_line(key, batch, item, 0, added);
    finish(batch, mempcpy(out, data_filler(key) + item.size - DATA_KEY_SIZE, added));
}

void request_delete(struct batch *batch, struct item item) {
    finish(batch, put_key(DATA_PUT(begin(batch, 0), "delete "), batch, REPLY_DELETED, item));
}

void request_reset_counter(struct batch *batch, struct item item, uint32_t ttl) {
    char *out = put_storage_line(DATA_PUT(begin(batch, 0), "set "), batch, item, ttl, 1);
    finish(batch, DATA_PUT(out, "0"));
}

void request_increment(struct batch *batch, struct item item, uint32_t result) {
    item.size = result;
    char *out = put_key(DATA_PUT(begin(batch, 0), "incr "), batch, REPLY_COUNTER, item);
    finish(batch, DATA_PUT(out, " 1"));
}

void request_http(struct batch *batch, struct item item) {
    char *out = put_key(DATA_PUT(begin(batch, 0), "GET /"), batch, REPLY_HTTP, item);
    finish(batch, DATA_PUT(out, " HTTP/1.1\r\nHost: localhost\r\n"));
}

/* It asks for the flags too, as a client library would. */
void request_meta_get(struct batch *batch, struct item item) {
    char *out = put_key(DATA_PUT(begin(batch, 0), "mg "), batch, REPLY_META_VALUE, item);
    finish(batch, DATA_PUT(out, " v f"));
}

void request_meta_set(struct batch *batch, struct item item, uint32_t ttl) {
    char *key = DATA_PUT(begin(batch, item.size), "ms ");
    char *out = put_key(key, batch, REPLY_META_STORED, item);
    out = data_put_number(DATA_PUT(out, " "), item.size);
    out = data_put_number(DATA_PUT(out, " F0 T"), ttl);
    finish(batch, data_put_value(DATA_PUT(out, "\r\n"), key, item.size));
}

static char *put_header(char *out, uint8_t opcode, uint8_t extras_length, uint32_t value_length,
                        struct item item) {
    struct header header = {.magic = MAGIC_REQUEST,
                            .opcode = opcode,
                            .key_length = htobe16(DATA_KEY_SIZE),
                            .extras_length = extras_length,
                            .body_length = htobe32(extras_length + value_length + DATA_KEY_SIZE),
                            .opaque = htobe32(item.number)};
    return mempcpy(out, &header, sizeof header);
}

void request_binary_get(struct batch *batch, struct item item) {
    char *key = put_header(begin(batch, 0), OPCODE_GET, 0, 0, item);
    char *end = put_key(key, batch, REPLY_BINARY_VALUE, item);
    batch->output.end = (size_t)(end - batch->output.data);
}

void request_binary_set(struct batch *batch, struct item item, uint32_t ttl) {
    const uint32_t flags_and_ttl[] = {0, htobe32(ttl)};
    char *extras =
        put_header(begin(batch, item.size), OPCODE_SET, sizeof flags_and_ttl, item.size, item);
    char *key = mempcpy(extras, flags_and_ttl, sizeof flags_and_ttl);
    char *end = data_put_value(put_key(key, batch, REPLY_BINARY_STORED, item), key, item.size);
    batch->output.end = (size_t)(end - batch->output.data);
}
