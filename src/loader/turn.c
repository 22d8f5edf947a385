#include "loader/turn.h"

#include "loader/table.h"

static struct turn *first_like(struct stripe *stripe, const struct turn *turn) {
    LIST_EACH (node, &stripe->turns) {
        struct turn *other = CONTAINER_OF(node, struct turn, link);
        if (other->hash == turn->hash && text_equal(other->key, turn->key))
            return other;
    }
    return NULL;
}

bool turn_take(struct turn *turn, void (*granted)(struct message *)) {
    turn->granted.deliver = granted;
    struct stripe *stripe = stripe_lock(turn->worker->loader, turn->hash);
    bool first = !first_like(stripe, turn);
    list_append(&stripe->turns, &turn->link);
    pthread_mutex_unlock(&stripe->lock);
    return first;
}

void turn_release(struct turn *turn) {
    struct stripe *stripe = stripe_lock(turn->worker->loader, turn->hash);
    list_remove(&turn->link);
    struct turn *next = first_like(stripe, turn);
    if (next)
        mailbox_post(next->worker->mailbox, &next->granted, next->granted.deliver);
    pthread_mutex_unlock(&stripe->lock);
}
