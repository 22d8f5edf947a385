/* Both ends of `larder --reload`, which asks a running daemon to reload and learns the outcome. A
 * signal could do neither of the two things that this adds: carry new variables in, and the cause
 * of a failure out.
 *
 * The request is the caller's environment: each "NAME=value" with a zero byte after it, and then
 * one more zero byte. The reply is "OK" or the cause, and ends when the daemon closes the
 * connection. Only the daemon's user and root can open the socket. The main thread serves one
 * caller at a time, and never blocks on one. */
#pragma once
#include <event2/event.h>

#include "base/error.h"

struct reload_socket;

/* Carries out a reload. `variables` is laid out like `environ`, and lasts for the call. */
typedef bool reload_handler(void *context, char *const *variables, struct error *error);

struct reload_socket *reload_socket_open(const char *path, struct event_base *base,
                                         reload_handler *handle, void *context,
                                         struct error *error);
/* Removes the socket's file. Accepts NULL. */
void reload_socket_close(struct reload_socket *reloads);

/* The caller's end. It waits for as long as the reload takes. */
bool reload_socket_ask(const char *path, char *const *variables, struct error *error);
