/* A pool of connections that speak a dialect: the memcached and Redis drivers' I/O. */
#pragma once
#include "upstream/decoder.h"

bool stream_check(const struct dialect *dialect, const struct cache_config *config,
                  struct error *error);
/* The client takes batcher_submit and batcher_cancel. */
struct upstream_client *stream_open(const struct dialect *dialect, struct event_base *base,
                                    const struct cache_config *config);
void stream_close(struct upstream_client *client);

/* For a dialect's parse_url: takes the rest of the path as the template of the upstream's keys. */
bool stream_set_template(struct endpoint *endpoint, const char *path, struct error *error);
/* For a dialect's encode: appends the value and a CRLF; a large value is not copied. */
bool stream_put_value(struct evbuffer *output, struct blob *value);
