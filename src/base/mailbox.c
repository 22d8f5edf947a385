#include "base/mailbox.h"

#include <sys/eventfd.h>
#include <unistd.h>

static void on_wake(evutil_socket_t descriptor, UNUSED short what, void *mailbox) {
    eventfd_t count;
    eventfd_read(descriptor, &count);
    mailbox_drain(mailbox);
}

bool mailbox_init(struct mailbox *mailbox, struct event_base *base) {
    *mailbox = (struct mailbox){.descriptor = eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
    if (mailbox->descriptor < 0)
        return false;
    mailbox->event = event_new(base, mailbox->descriptor, EV_READ | EV_PERSIST, on_wake, mailbox);
    if (mailbox->event)
        return event_add(mailbox->event, NULL) == 0;
    close(mailbox->descriptor);
    return false;
}

void mailbox_destroy(struct mailbox *mailbox) {
    if (!mailbox->event)
        return;
    event_free(mailbox->event);
    close(mailbox->descriptor);
}

void mailbox_post(struct mailbox *mailbox, struct message *message,
                  void (*deliver)(struct message *)) {
    message->deliver = deliver;
    struct message *newest = LOAD_RELAXED(&mailbox->newest);
    do
        message->next = newest;
    while (!atomic_compare_exchange_weak(&mailbox->newest, &newest, message));
    if (!newest)
        eventfd_write(mailbox->descriptor, 1);
}

bool mailbox_drain(struct mailbox *mailbox) {
    struct message *oldest = NULL;
    for (struct message *message = atomic_exchange(&mailbox->newest, NULL), *next; message;
         message = next) {
        next = message->next;
        message->next = oldest;
        oldest = message;
    }
    for (struct message *message = oldest, *next; message; message = next) {
        next = message->next;
        message->deliver(message);
    }
    return oldest != NULL;
}
