/* Listening sockets, from addresses as operators write them. */
#pragma once
#include "config/config.h"

enum { SOCKET_NAME_MAX = 128 };

/* Takes over the descriptor, even on failure. `name` is like "tcp:127.0.0.1:11211". */
typedef bool socket_taker(void *context, int descriptor, const char *name, struct error *error);

/* Listens on every address that `host`, `host:port` or `[host]:port` stands for; `*` is all
 * interfaces. A port of -1 is any free one, and 0 is none. `optional` excuses an address that
 * this machine does not have. */
bool address_listen(const char *address, int64_t default_port, int backlog, bool optional,
                    socket_taker *take, void *context, struct error *error);
/* Checks only how it is written. */
bool address_check(const char *address, struct error *error);
/* Replaces a socket file that nobody is listening on. */
bool address_listen_unix(const char *path, unsigned mode, int backlog, socket_taker *take,
                         void *context, struct error *error);
/* 0 for a Unix socket. */
unsigned address_port(int descriptor, int *family);
