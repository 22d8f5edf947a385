/* Makes the reply to a read whose value is on flash. All else that the read does, such as a touch,
 * has been done by then. waiting_reads.h keeps its place in the output. Inside an epoch. */
#pragma once
#include "command/session.h"

struct flash_get;

static inline bool flash_get_needed(const struct request *request, const struct value *value) {
    return UNLIKELY(value->on_flash) && request_reads_value(request);
}

/* Whether a value of this size may be fetched while earlier replies of its session are not ready.
 * It cannot be sent before them, so it must leave them memory. */
bool flash_get_may_run_ahead(const struct value *value);

enum flash_get_origin {
    GET_FOUND,   /* in the store, and counted as a hit */
    GET_RETRIED, /* likewise, at a second attempt */
    GET_LOADED,  /* a load has confirmed the value, or has failed and left it to stand in */
};

/* `reply` is NULL if the read must be made again: the value could not be had from that location, or
 * another client has changed the key meanwhile. The callee calls flash_get_end. */
typedef void flash_get_callback(void *context, struct output *reply);

/* `request` must outlast it. NULL if the allocator refuses. */
struct flash_get *flash_get_begin(struct executor *executor, const struct request *request,
                                  const struct entry *entry, const struct result *result,
                                  enum flash_get_origin origin, flash_get_callback *done,
                                  void *context);
/* At any time, also outside an epoch. Accepts NULL. */
void flash_get_end(struct flash_get *get);
