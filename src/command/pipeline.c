#include "command/pipeline.h"

#include "catalog/memory_limits.h"
#include "command/control.h"
#include "command/delete_tag.h"
#include "command/flash_write.h"
#include "command/prefetch.h"
#include "command/read.h"
#include "command/waiting_reads.h"
#include "command/weak_keys.h"
#include "command/write.h"
#include "command/write_through.h"
#include "memory/reserve.h"
#include "monitor/watch_lines.h"

/* How much output makes a session stop. With loads pending it goes further, to find the misses
 * that can load beside them. */
#define OUTPUT_LIMIT (64 * KIB)
#define OUTPUT_LIMIT_LOADING MIB
#define OUTPUT_LIMIT_SHORT_OF_MEMORY (4 * KIB)

enum {
    LOADS_MAX = 4096,
    LOADS_MAX_SHORT_OF_MEMORY = 16,
    REQUESTS_PER_TURN = 2048,
    JOB_STEPS_PER_TURN = 8,
    GET_LINE_SHARE = 8, /* of `memory` */
};

void pipeline_open(struct session *session, struct executor *executor, enum binding binding,
                   void (*wake)(struct session *)) {
    struct engine *engine = executor->engine;
    session->executor = executor;
    session->engine = engine;
    session->parser =
        (struct parser){.binding = (uint8_t)binding, .locked = engine->credentials != NULL};
    session->wake = wake;
    session->id = ++engine->sessions_begun;
    list_init(&session->loads);
    list_init(&session->weak_chunks);
    connection_list_add(&engine->monitor.peers, &session->peer);
    watch_connection(engine->monitor.watch, &session->peer, NULL);
}

void pipeline_close(struct session *session, const char *reason) {
    watch_connection(session->engine->monitor.watch, &session->peer, reason);
    connection_list_remove(&session->engine->monitor.peers, &session->peer);
    if (session->job)
        session->job->end(session->job);
    if (session->timer)
        event_free(session->timer);
    session_end_claim(session);
    waiting_reads_abandon(session);
    flash_write_abandon(session);
    weak_keys_give_up(session);
    request_release(session->receiving);
    output_clear(&session->output);
}

static void locate(const struct session *session, struct step *step) {
    step->cache = catalog_route(session->engine->catalog, step->request.key);
    store_aim(&step->probe, step->cache->store, step->request.key);
}

bool pipeline_peek(struct session *session, struct text input, struct probe *probe) {
    struct step *step = &session->executor->steps[0];
    struct parser parser = session->parser;
    if (session->receiving ||
        !protocol_parse(&parser, input, &step->request, session->executor->keys[0]) ||
        !request_names_key(&step->request))
        return false;
    locate(session, step);
    *probe = step->probe;
    return true;
}

/* Returns whether the session may go on; if not, `state` says why. */
static bool has_capacity(struct session *session) {
    size_t weight = session->output.copied + session->output.referenced / 4;
    if (LIKELY(weight < OUTPUT_LIMIT_SHORT_OF_MEMORY &&
               session->load_count < LOADS_MAX_SHORT_OF_MEMORY))
        return true;
    bool short_of_memory = reserve_is_short();
    size_t limit = short_of_memory       ? OUTPUT_LIMIT_SHORT_OF_MEMORY
                   : session->load_count ? OUTPUT_LIMIT_LOADING
                                         : OUTPUT_LIMIT;
    if (weight >= limit)
        session->state = SESSION_FULL;
    else if (session->load_count >= (short_of_memory ? LOADS_MAX_SHORT_OF_MEMORY : LOADS_MAX))
        session->state = SESSION_WAITING;
    return session->state == SESSION_READING;
}

static bool fits(const struct session *session, const struct request *request) {
    return cache_fits(engine_config(session->engine), request->key.length, request->value.length,
                      request->flags);
}

static bool execute_write(struct session *session, struct step *step) {
    const struct request *request = &step->request;
    if (request->operation == OP_STORE && UNLIKELY(!fits(session, request)))
        write_refuse(session, step, STATUS_TOO_LARGE);
    else if (request->operation == OP_DELETE && delete_tag_is_meant(session, request))
        delete_tag_by_prefix(session, request);
    else if (UNLIKELY(step->cache->config->write_through) && request->operation != OP_TOUCH)
        write_through_begin(session, step);
    else if (UNLIKELY(session->executor->flash_reader) ? !flash_write_execute(session, step)
                                                       : !write_execute(session, step))
        return false;
    session_end_claim(session);
    epoch_throttle();
    return true;
}

static bool may_create_value(const struct request *request) {
    return request->operation == OP_STORE || request->operation == OP_ARITHMETIC ||
           request->options & (WITH_VIVIFY | WITH_EMPTY);
}

static bool must_wait_for_reads(struct session *session, const struct request *request) {
    if (session->flash_gets && waiting_reads_hold_back(session, request))
        return true;
    return may_create_value(request) && !waiting_reads_overtake(session, request->key);
}

/* Returns false if nothing was done, and the request must be tried again when the session is woken.
 */
static bool execute(struct session *session, struct step *step) {
    const struct request *request = &step->request;
    if (UNLIKELY(session->load_count) && must_wait_for_reads(session, request)) {
        session_wait_for_earlier_reads(session);
        return false;
    }
    if (request->operation == OP_GET)
        return read_execute(session, step);
    if (request->operation == OP_INSPECT)
        read_inspect(session, step);
    else if (request_names_key(request))
        return execute_write(session, step);
    else
        control_execute(session, request);
    return true;
}

/* Some clients break if a reply arrives while they are still sending its request, so the reply to
 * one whose body is skipped waits for the end of that body. A body longer than any value can be
 * is refused at once, as the client has more likely lost its place. */
static void hold_reply_while_skipping(struct session *session) {
    if (session->parser.skip && session->parser.skip <= GIB && !session->skip_placeholder) {
        session->skip_placeholder = output_add_placeholder(&session->output);
    } else if (!session->parser.skip && session->skip_placeholder) {
        pipeline_end_input(session);
    }
}

void pipeline_end_input(struct session *session) {
    if (session->skip_placeholder)
        output_fill(&session->output, session->skip_placeholder, &(struct output){0});
    session->skip_placeholder = NULL;
}

/* Returns false if the request must be tried again, once there is memory for its body. */
static bool begin_body(struct session *session, struct step *step) {
    struct request *request = &step->request;
    bool allowed = fits(session, request);
    if (session->executor->flash_reader && allowed && flash_write_must_wait(session, step->cache))
        return false;
    struct blob *blob = allowed ? blob_create(request->value.length, &session->claim) : NULL;
    if (allowed && !blob && session_wait_for_memory(session, request->value.length))
        return false;
    session_end_claim(session);
    session->receiving = blob ? request_hold(request) : NULL;
    if (session->receiving) {
        session->receiving->blob = blob;
        session->receiving->value.data = blob->data;
        session->receiving->stamp = session_stamp(session);
        session->received = 0;
        memory_limits_settle(&session->engine->catalog->limits, session->executor->now);
    } else {
        blob_release(blob);
        protocol_skip_body(&session->parser, request);
        hold_reply_while_skipping(session);
        write_refuse(session, step, allowed ? STATUS_NO_MEMORY : STATUS_TOO_LARGE);
    }
    return true;
}

static size_t receive_body(struct session *session, struct text input) {
    struct iovec space = session_body_space(session);
    size_t taken = min_u64(space.iov_len, input.length);
    if (taken)
        blob_fill(session->receiving->blob, session->received, input.data, taken);
    session->received += taken;
    struct request *request = session->receiving;
    size_t trailer = protocol_trailer_size(request);
    if (taken < space.iov_len || input.length - taken < trailer)
        return taken;

    struct step *step = &session->executor->steps[0];
    step->request = *request;
    protocol_check_trailer(&step->request, input.data + taken);
    locate(session, step);
    if (!execute(session, step))
        return taken;
    session->receiving = NULL;
    request_release(request);
    return taken + trailer;
}

/* A batch ends with any request that can change how the next is parsed. */
static size_t parse_batch(struct session *session, struct text input, size_t most,
                          struct parser *parser) {
    struct executor *executor = session->executor;
    size_t count = 0;
    for (size_t taken = 0; count < most;) {
        struct step *step = &executor->steps[count];
        size_t size =
            protocol_parse(parser, (struct text){input.data + taken, input.length - taken},
                           &step->request, executor->keys[count]);
        if (!size)
            break;
        count++;
        step->taken = taken += size;
        bool has_key = request_names_key(&step->request);
        if (has_key)
            locate(session, step);
        step->parser_after = *parser;
        if (!has_key || step->request.options & WITH_BODY_TO_COME)
            break;
    }
    return count;
}

static size_t run_batch(struct session *session, struct text input, size_t *allowance) {
    struct step *steps = session->executor->steps;
    struct parser parser = session->parser;
    /* A request that has waited for memory runs alone, so that its claim ends with it. */
    bool has_waited = session->claimed;
    size_t most = has_waited ? 1 : min_u64(*allowance, BATCH_MAX);
    size_t count = parse_batch(session, input, most, &parser);
    if (!count)
        session->parser = parser;
    size_t prefetched = prefetch_batch(steps, count);
    size_t done = 0;
    while (done < count) {
        prefetch_ahead(steps, prefetched, done);
        struct parser before = session->parser;
        session->parser = steps[done].parser_after;
        if (UNLIKELY(session->parser.skip || session->skip_placeholder))
            hold_reply_while_skipping(session);
        bool has_body_to_come = steps[done].request.options & WITH_BODY_TO_COME;
        if (UNLIKELY(has_body_to_come) ? !begin_body(session, &steps[done])
                                       : !execute(session, &steps[done])) {
            session->parser = before;
            break;
        }
        done++;
        if (session->job || session->state != SESSION_READING || !has_capacity(session))
            break;
    }
    if (UNLIKELY(has_waited) && done)
        session_end_claim(session);
    *allowance -= done;
    return done ? steps[done - 1].taken : 0;
}

static void run_job(struct session *session) {
    struct job *job = session->job;
    for (unsigned steps = 0; has_capacity(session); steps++) {
        enum job_state state = job->step(job, session);
        epoch_throttle();
        if (state == JOB_DONE) {
            session->job = NULL;
            job->end(job);
            return;
        }
        if (state == JOB_WAITING || steps == JOB_STEPS_PER_TURN) {
            session->state = state == JOB_WAITING ? SESSION_WAITING : SESSION_YIELDED;
            return;
        }
    }
}

/* A request that was granted memory may have to wait for the session's loads before it can run.
 * Those may need that memory, so the request gives it up, and queues again later. */
static void give_up_idle_grant(struct session *session) {
    if (session->load_count && !session->job && !reserve_is_waiting(&session->claim))
        session_end_claim(session);
}

size_t pipeline_get_line_max(const struct session *session) {
    size_t share = LOAD_RELAXED(&session->engine->catalog->limits.memory) / GET_LINE_SHARE;
    size_t possible = min_u64(reserve_largest_claim(), GIB);
    return max_u64(min_u64(share, possible), PROTOCOL_GET_LINE_DEFAULT);
}

size_t pipeline_run(struct session *session, struct text input, struct arena *arena) {
    /* A session that is closing still owes the replies to its earlier reads. */
    if (UNLIKELY(session->postponed_count))
        waiting_reads_resume(session);
    if (session->state == SESSION_CLOSING)
        return input.length;
    uint64_t configured = engine_config(session->engine)->requests_per_event;
    size_t allowance = configured ? configured : REQUESTS_PER_TURN;
    size_t taken = 0;
    if (UNLIKELY(input.length > PROTOCOL_GET_LINE_DEFAULT))
        session->parser.get_line_max = (uint32_t)pipeline_get_line_max(session);
    session->state = reserve_is_waiting(&session->claim) ? SESSION_WAITING : SESSION_READING;
    output_begin(&session->output, arena);
    while (session->state == SESSION_READING &&
           (session->job || session->receiving || taken < input.length) && has_capacity(session)) {
        struct text rest = {input.data + taken, input.length - taken};
        if (session->job) {
            run_job(session);
        } else if (session->receiving) {
            taken += receive_body(session, rest);
            if (session->receiving)
                break;
        } else if (!allowance) {
            engine_count(session->engine, SERVER_CONN_YIELDS, 1);
            session->state = SESSION_YIELDED;
        } else {
            size_t size = run_batch(session, rest, &allowance);
            if (!size)
                break;
            taken += size;
        }
    }
    output_end(&session->output);
    if (UNLIKELY(session->claimed))
        give_up_idle_grant(session);
    if (taken || session->receiving)
        STORE_RELAXED(&session->peer.active_at, session->executor->now);
    if (LIKELY(!session_is_watching(session)))
        return taken;
    if (session->job->take_input && taken < input.length)
        session->job->take_input(session->job, session,
                                 (struct text){input.data + taken, input.length - taken});
    return input.length;
}
