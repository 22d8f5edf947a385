#include "requests.h"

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
    finish(batch, data_put_value(out, key, item.size));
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
