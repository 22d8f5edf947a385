/* One outgoing TCP connection, with TLS if asked. It moves bytes, and knows no protocol.
 *
 *     CONNECTING --> SHAKING_HANDS (with TLS only) --> OPEN     and from any of these to FAILED
 *
 * It never blocks, and is used on its event loop's thread only. Its memory is charged to the
 * reserve. It has no timeout of its own: whoever opened it closes it when patience runs out. */
#pragma once
#include <event2/buffer.h>
#include <event2/event.h>
#include <openssl/types.h>

#include "base/text.h"

/* The strings outlive the channel. */
struct channel_target {
    const char *host;    /* as the URL has it, for messages and for the certificate */
    const char *address; /* numeric, as a resolver gives it */
    uint16_t port;
    bool secure;
    const char *ca_file; /* as in trust.h */
};

enum channel_state { CHANNEL_CONNECTING, CHANNEL_SHAKING_HANDS, CHANNEL_OPEN, CHANNEL_FAILED };

struct channel;

/* A handler may flush the channel, but must leave closing it for later. */
struct channel_handlers {
    void (*on_open)(struct channel *channel);
    void (*on_input)(struct channel *channel, struct text input);
    /* The last call. It may also come from inside channel_open and channel_flush. `reached` is
     * the state that it failed in. Unless that is OPEN, none of its output was sent. */
    void (*on_failure)(struct channel *channel, enum channel_state reached, const char *cause);
};

/* Its owner embeds it, and touches only `output`. */
struct channel {
    struct evbuffer *output; /* once it is open, append here and call channel_flush */
    struct channel_target target;
    const struct channel_handlers *handlers;
    enum channel_state state;
    int socket;
    SSL *tls;
    struct event *readable, *writable;
};

/* Leads to on_open or on_failure. Either way, the channel must be closed in the end. */
void channel_open(struct channel *channel, struct event_base *base,
                  const struct channel_target *target, const struct channel_handlers *handlers);
/* Sends as much of the output as the socket takes, and the rest when it can. */
void channel_flush(struct channel *channel);
/* Whether input, or news of a close, has reached the kernel and not the handlers yet. */
bool channel_has_news(const struct channel *channel);
/* With `discard_unsent`, bytes that are still in the kernel never reach the peer. */
void channel_close(struct channel *channel, bool discard_unsent);
