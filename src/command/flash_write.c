#include "command/flash_write.h"

#include <stdlib.h>

#include "catalog/flash_mover.h"
#include "command/flash_fetch.h"
#include "command/key_update.h"
#include "command/write.h"

/* The mover makes room a few hundred kilobytes at a time, about this often. */
enum { RETRY_MILLISECONDS = 1 };

struct session_fetch {
    struct flash_fetch fetch;
    struct session *session;
    char key[KEY_MAX];
};

bool flash_write_must_wait(struct session *session, const struct cache *cache) {
    const struct catalog *catalog = session->engine->catalog;
    if (LIKELY(!flash_mover_is_behind(catalog, cache->store))) {
        session->flash_wait_ends_us = 0;
        return false;
    }
    int64_t now_us = clock_microseconds();
    if (!session->flash_wait_ends_us) {
        session->flash_wait_ends_us = now_us + catalog->config->flash.timeout * 1000;
        cache_count(cache, COUNT_FLASH_WAITS);
    } else if (now_us >= session->flash_wait_ends_us) {
        session->flash_wait_ends_us = 0;
        return false;
    }
    session_end_claim(session);
    session_wake_after(session, RETRY_MILLISECONDS);
    session->state = SESSION_WAITING;
    return true;
}

void flash_write_abandon(struct session *session) {
    if (!session->fetch)
        return;
    flash_fetch_end(&session->fetch->fetch);
    free(session->fetch);
    session->fetch = NULL;
}

static void on_fetched(struct flash_fetch *fetch) {
    struct session *session = CONTAINER_OF(fetch, struct session_fetch, fetch)->session;
    session->wake(session);
}

/* Returns false if the allocator refuses. The session waits its turn for the old value's memory
 * itself, so that the reserve knows of the body that it holds meanwhile. */
static bool wait_for_old_value(struct session *session, struct text key, const struct value *stub) {
    size_t bulk = blob_footprint(stub->stored.length);
    if (!reserve_take(bulk, &session->claim)) {
        session_end_claim(session);
        if (session_wait_for_memory(session, stub->stored.length))
            return true;
        reserve_take_anyway(bulk);
    }
    session_end_claim(session);
    struct session_fetch *own = session->fetch = calloc(1, sizeof *own);
    if (own) {
        own->session = session;
        text_put(own->key, key);
    }
    bool begun = own && flash_fetch_begin(&own->fetch, session->executor,
                                          (struct text){own->key, key.length}, stub, FETCH_AT_ONCE,
                                          on_fetched);
    reserve_give_back(bulk);
    if (begun)
        session->state = SESSION_WAITING;
    else
        flash_write_abandon(session);
    return begun;
}

/* A request that holds the old value takes memory for the new one at once. If it waited, many
 * requests could each hold an old value and wait for one another. */
static void carry_out(struct session *session, struct step *step, struct plan *plan) {
    const struct flash_fetch *fetch = session->fetch ? &session->fetch->fetch : NULL;
    struct executor *executor = session->executor;
    struct request *request = &step->request;
    if (fetch && fetch->bytes) {
        session->claimed = blob_footprint(fetch->stub.length + request->value.length);
        reserve_grant_at_once(&session->claim, session->claimed);
    }
    request->claim = &session->claim;
    executor->fetched = fetch;
    plan_carry_out(plan, executor, session, step->cache, &step->probe, request);
    executor->fetched = NULL;
    flash_write_abandon(session);
}

bool flash_write_execute(struct session *session, struct step *step) {
    const struct request *request = &step->request;
    if (session->fetch && session->fetch->fetch.waiter) {
        session->state = SESSION_WAITING;
        return false;
    }
    /* A large body has waited before it was read. */
    if (!session->fetch && !session->receiving && request->operation == OP_STORE &&
        flash_write_must_wait(session, step->cache))
        return false;
    struct plan plan;
    carry_out(session, step, &plan);
    if (plan_needs_flash(&plan)
            ? wait_for_old_value(session, request->key, &plan.entry.value)
            : plan.memory_wanted && session_wait_for_memory(session, plan.memory_wanted))
        return false;
    /* The body has left the reserve, so the store may have that room back; see least_spare. */
    if (session->receiving)
        memory_limits_update(&session->engine->catalog->limits);
    write_conclude(session, step->cache, step->probe.hash, request, &plan.result);
    blob_release(plan.blob);
    return true;
}
