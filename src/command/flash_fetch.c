#include "command/flash_fetch.h"

#include "catalog/flash_stubs.h"
#include "command/session.h"

static void on_read(void *context, struct blob *bytes) {
    struct flash_fetch *fetch = context;
    struct executor *executor = fetch->executor;
    fetch->waiter = NULL;
    fetch->bytes = bytes;
    executor_begin(executor);
    if (bytes)
        blob_retain(bytes);
    else
        flash_stubs_drop(executor->engine->catalog, fetch->key, &fetch->stub, executor->now);
    fetch->done(fetch);
    executor_end(executor);
}

bool flash_fetch_begin(struct flash_fetch *fetch, struct executor *executor, struct text key,
                       const struct value *stub, enum fetch_memory memory,
                       void (*done)(struct flash_fetch *fetch)) {
    struct value held = *stub;
    if (value_hold(&held)) {
        *fetch = (struct flash_fetch){.executor = executor, .key = key, .stub = held, .done = done};
        fetch->waiter = flash_read(executor->flash_reader,
                                   &(struct flash_request){.location = held.location,
                                                           .key = key,
                                                           .length = held.stored.length,
                                                           .urgent = memory == FETCH_AT_ONCE,
                                                           .done = on_read,
                                                           .context = fetch});
    }
    if (!fetch->waiter)
        flash_stubs_drop(executor->engine->catalog, key, stub, executor->now);
    return fetch->waiter != NULL;
}

void flash_fetch_end(struct flash_fetch *fetch) {
    if (fetch->waiter)
        flash_abandon(fetch->waiter);
    blob_release(fetch->bytes);
    value_release(&fetch->stub);
    *fetch = (struct flash_fetch){0};
}
