/* Runs a session, without its socket: bytes in, replies out.
 *
 * Requests are parsed in batches, their buckets and items prefetched, and then carried out in
 * order. A read that must load leaves a placeholder in the output and the session goes on, so the
 * misses of a pipeline load side by side. A write-through, a dump or a watch holds up all that
 * follows it. */
#pragma once
#include "command/session.h"

/* The caller has filled in `peer`, and zeroed the rest. */
void pipeline_open(struct session *session, struct executor *executor, enum binding binding,
                   void (*wake)(struct session *));
/* `reason` is for watchers. */
void pipeline_close(struct session *session, const char *reason);

/* Starts fetching the bucket of the first key in the input. Returns whether `probe` was set. */
bool pipeline_peek(struct session *session, struct text input, struct probe *probe);
/* Returns how much input it took, and sets `state`. It may be called at any time. */
size_t pipeline_run(struct session *session, struct text input, struct arena *arena);
/* For when the client will send no more: lets go of a reply that waits for the end of a body. */
void pipeline_end_input(struct session *session);
/* The longest line of a get that is accepted, which grows with `memory`. */
size_t pipeline_get_line_max(const struct session *session);
