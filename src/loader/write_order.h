/* Lets write-throughs of one key, from any workers, reach the upstream one at a time and in order
 * of arrival. */
#pragma once
#include "loader/loader.h"

struct write_ticket {
    struct text key;
    uint64_t hash;
    struct loader_worker *worker;
    struct list link;
    struct message granted;
    bool outdated; /* guarded by the stripe's lock */
};

/* The first three fields are the caller's. Returns true if it has the turn now; otherwise
 * `granted` is delivered to its worker when it does. */
bool write_order_enter(struct write_ticket *ticket, void (*granted)(struct message *));
/* Returns whether a followed source told of a change to the key while the ticket had the turn. */
bool write_order_leave(struct write_ticket *ticket);
/* For such a notice, inside loader_begin_write. */
void write_order_outdate(struct stripe *stripe, const struct probe *probe);
