#include "loader/write_order.h"

#include "loader/flight_table.h"

static struct write_ticket *first_like(struct stripe *stripe, const struct write_ticket *ticket) {
    LIST_EACH (node, &stripe->tickets) {
        struct write_ticket *other = CONTAINER_OF(node, struct write_ticket, link);
        if (other->hash == ticket->hash && text_equal(other->key, ticket->key))
            return other;
    }
    return NULL;
}

bool write_order_enter(struct write_ticket *ticket, void (*granted)(struct message *)) {
    ticket->granted.deliver = granted;
    struct stripe *stripe = stripe_lock(ticket->worker->loader, ticket->hash);
    bool first = !first_like(stripe, ticket);
    list_append(&stripe->tickets, &ticket->link);
    pthread_mutex_unlock(&stripe->lock);
    return first;
}

void write_order_outdate(struct stripe *stripe, const struct probe *probe) {
    struct write_ticket *ticket =
        first_like(stripe, &(struct write_ticket){.key = probe->key, .hash = probe->hash});
    if (ticket)
        ticket->outdated = true;
}

bool write_order_leave(struct write_ticket *ticket) {
    struct stripe *stripe = stripe_lock(ticket->worker->loader, ticket->hash);
    list_remove(&ticket->link);
    struct write_ticket *next = first_like(stripe, ticket);
    if (next)
        mailbox_post(next->worker->mailbox, &next->granted, next->granted.deliver);
    pthread_mutex_unlock(&stripe->lock);
    return ticket->outdated;
}
