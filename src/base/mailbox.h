/* Runs functions on one thread's event loop at the request of any other. Messages from one sender
 * arrive in order, and however many are waiting they cost one wake-up. */
#pragma once
#include <event2/event.h>

#include "base/common.h"

/* The sender embeds this in the object that the message is about. It may be posted again once it
 * has been delivered. */
struct message {
    struct message *next;
    void (*deliver)(struct message *message);
};

struct mailbox {
    _Atomic(struct message *) newest;
    int descriptor;
    struct event *event;
};

bool mailbox_init(struct mailbox *mailbox, struct event_base *base);
void mailbox_destroy(struct mailbox *mailbox);
void mailbox_post(struct mailbox *mailbox, struct message *message,
                  void (*deliver)(struct message *));
/* Delivers what is waiting, as the loop does. Returns whether there was anything. */
bool mailbox_drain(struct mailbox *mailbox);
