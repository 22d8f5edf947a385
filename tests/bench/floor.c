/* floor PORT VALUE_SIZE
 *
 * The least that a libevent server can spend on the load generator's gets and sets: one read and
 * one write per wake-up, and no cache. It trusts its input, drops what is set, and makes each value
 * from its key. */
#include "common/data.h"
#include "common/serve.h"
#include "common/tool.h"

#include <stdio.h>

enum { COPY_MAX = 4096, PARTS_MAX = 64, COMMAND_SIZE = sizeof "get " - 1 };

static size_t value_size;
static char header_end[16]; /* " 0 <size>\r\n" */
static size_t header_end_size;

/* Replies are gathered in `text`. Values over COPY_MAX are sent from where they lie. */
static struct {
    char text[256 * KIB];
    char *part_start, *end;
    struct iovec parts[PARTS_MAX];
    size_t part_count;
} output = {.part_start = output.text, .end = output.text};

static void end_part(void) {
    output.parts[output.part_count++] =
        (struct iovec){output.part_start, (size_t)(output.end - output.part_start)};
    output.part_start = output.end;
}

/* A failed write shows as a failed read on the next turn. */
static void flush(const struct peer *peer) {
    if (output.part_count) {
        end_part();
        struct msghdr message = {.msg_iov = output.parts, .msg_iovlen = output.part_count};
        sendmsg(peer->socket, &message, MSG_NOSIGNAL);
    } else if (output.end > output.text) {
        send(peer->socket, output.text, (size_t)(output.end - output.text), MSG_NOSIGNAL);
    }
    output.part_start = output.end = output.text;
    output.part_count = 0;
}

static void make_room(const struct peer *peer) {
    if ((size_t)(output.end - output.text) > sizeof output.text - (size_t)2 * COPY_MAX ||
        output.part_count + 3 > PARTS_MAX)
        flush(peer);
}

static void put_item(const char *key) {
    char *out = mempcpy(DATA_PUT(output.end, "VALUE "), key, DATA_KEY_SIZE);
    memcpy(out, header_end, sizeof header_end);
    out += header_end_size;
    if (value_size <= COPY_MAX) {
        output.end = data_put_value(out, key, value_size);
    } else {
        output.end = mempcpy(out, key, DATA_KEY_SIZE);
        end_part();
        output.parts[output.part_count++] =
            (struct iovec){(void *)data_filler(key), value_size - DATA_KEY_SIZE};
    }
    output.end = DATA_PUT(output.end, "\r\n");
}

static void answer_get(const struct peer *peer, const char *key, const char *line_end) {
    for (; key + DATA_KEY_SIZE < line_end; key += DATA_KEY_SIZE + 1) {
        make_room(peer);
        put_item(key);
    }
    output.end = DATA_PUT(output.end, "END\r\n");
}

static size_t answer(struct peer *peer, const char *input, size_t size) {
    size_t used = 0;
    const char *line_end;
    while (used < size && (line_end = memchr(input + used, '\n', size - used))) {
        const char *line = input + used;
        used = (size_t)(line_end - input) + 1;
        make_room(peer);
        if (*line == 'g') {
            answer_get(peer, line + COMMAND_SIZE, line_end);
        } else {
            output.end = DATA_PUT(output.end, "STORED\r\n");
            used += value_size + 2;
        }
    }
    flush(peer);
    return used;
}

int main(int argc, char **argv) {
    if (argc != 3)
        tool_fail("usage: floor PORT VALUE_SIZE");
    value_size = tool_number("VALUE_SIZE", argv[2], DATA_KEY_SIZE, DATA_VALUE_MAX);
    header_end_size = (size_t)snprintf(header_end, sizeof header_end, " 0 %zu\r\n", value_size);
    data_init();
    serve_forever(argv[1], answer);
}
