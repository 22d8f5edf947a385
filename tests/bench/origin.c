/* origin PORT VALUE_SIZE DELAY_MS|hang
 *
 * An HTTP origin for the loader's benchmarks. GET /KEY answers with the key's value after the
 * delay, or never. GET /count says at once how many keys have been asked for. Connections are kept
 * alive, and carry one request at a time. */
#include "common/data.h"
#include "common/serve.h"
#include "common/tool.h"

#include <inttypes.h>
#include <stdio.h>

enum { BODY_MAX = 64 * 1024, HEADER_MAX = 256, PATH_START = sizeof "GET /" - 1 };

static size_t value_size;
static bool hang;
static struct timeval delay;
static uint64_t requests;

static void respond(const struct peer *peer, const char *status, const char *body, size_t size) {
    static char response[HEADER_MAX + BODY_MAX];
    int length = snprintf(response, HEADER_MAX,
                          "HTTP/1.1 %s\r\nCache-Control: max-age=3600\r\n"
                          "Content-Length: %zu\r\n\r\n",
                          status, size);
    memcpy(response + length, body, size);
    send(peer->socket, response, (size_t)length + size, MSG_NOSIGNAL);
}

static void respond_with_value(const struct peer *peer) {
    static char value[BODY_MAX];
    data_put_value(value, peer->key, value_size);
    respond(peer, "200 OK", value, value_size);
}

static void on_delay_over(UNUSED int socket, UNUSED short events, void *peer) {
    respond_with_value(peer);
}

static void respond_later(struct peer *peer) {
    if (!peer->timer)
        peer->timer = evtimer_new(event_get_base(peer->readable), on_delay_over, peer);
    if (!peer->timer || evtimer_add(peer->timer, &delay) != 0)
        tool_fail("cannot set a timer");
}

static void serve_key(struct peer *peer, const char *key) {
    requests++;
    if (hang)
        return;
    memcpy(peer->key, key, DATA_KEY_SIZE);
    if (evutil_timerisset(&delay))
        respond_later(peer);
    else
        respond_with_value(peer);
}

static size_t answer(struct peer *peer, const char *input, size_t size) {
    static const char count_request[] = "GET /count ";
    const char *end = memmem(input, size, "\r\n\r\n", 4);
    if (!end)
        return 0;
    size_t length = (size_t)(end - input);
    if (length >= sizeof count_request && !memcmp(input, count_request, sizeof count_request - 1)) {
        char text[24];
        respond(peer, "200 OK", text, (size_t)snprintf(text, sizeof text, "%" PRIu64, requests));
    } else if (length > PATH_START + DATA_KEY_SIZE && input[PATH_START + DATA_KEY_SIZE] == ' ') {
        serve_key(peer, input + PATH_START);
    } else {
        respond(peer, "404 Not Found", "", 0);
    }
    return length + 4;
}

int main(int argc, char **argv) {
    if (argc != 4)
        tool_fail("usage: origin PORT VALUE_SIZE DELAY_MS|hang");
    value_size = tool_number("VALUE_SIZE", argv[2], DATA_KEY_SIZE, BODY_MAX);
    hang = strcmp(argv[3], "hang") == 0;
    delay.tv_usec = hang ? 0 : (suseconds_t)tool_number("DELAY_MS", argv[3], 0, 999) * 1000;
    data_init();
    serve_forever(argv[1], answer);
}
