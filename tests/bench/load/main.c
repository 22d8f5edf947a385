/* The load generator: one thread, and a closed loop on each connection, which sends a batch of
 * requests and waits for all its replies. A request's latency runs from the sending of its batch to
 * the read that completes its reply. Connections are opened before timing starts. */
#include "../common/tool.h"
#include "histogram.h"
#include "replies.h"
#include "transport.h"
#include "workload.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <time.h>
#include <unistd.h>

enum { EVENTS_MAX = 256, READ_ROOM_MIN = 4096 };

struct connection {
    struct transport transport;
    bool awaits_room;
    uint64_t sent_at;
    size_t read_room;
    struct batch batch;
    struct bytes input;
};

struct generator {
    struct options options;
    struct workload workload;
    struct tally tally;
    struct histogram latencies;
    int poller;
    struct connection *connections;
    /* A ring of the connections with nothing in flight, longest idle first. */
    uint32_t *idle;
    uint32_t idle_first, idle_count;
    uint64_t started_at, heard_at;
};

static uint64_t read_clock(clockid_t clock) {
    struct timespec time;
    if (clock_gettime(clock, &time) != 0)
        tool_fail("cannot read a clock: %s", strerror(errno));
    return (uint64_t)time.tv_sec * NANOSECONDS + (uint64_t)time.tv_nsec;
}

/* User and system time of all threads. The pause lets the server fall asleep, which is when the
 * kernel brings its clock up to date. */
static uint64_t server_cpu_time(const struct options *options) {
    usleep(5000);
    uint64_t total = 0;
    for (size_t i = 0; i < options->watched_count; i++) {
        clockid_t clock;
        int failure = clock_getcpuclockid((pid_t)options->watched[i], &clock);
        if (failure)
            tool_fail("cannot watch process %u: %s", options->watched[i], strerror(failure));
        total += read_clock(clock);
    }
    return total;
}

static void watch(struct generator *generator, struct connection *connection, int operation) {
    struct epoll_event event = {EPOLLIN | (connection->awaits_room ? EPOLLOUT : 0), {connection}};
    if (epoll_ctl(generator->poller, operation, connection->transport.socket, &event) != 0)
        tool_fail("cannot watch a connection: %s", strerror(errno));
}

static void make_idle(struct generator *generator, const struct connection *connection) {
    uint32_t slot = generator->idle_first + generator->idle_count++;
    generator->idle[slot % generator->options.connections] =
        (uint32_t)(connection - generator->connections);
}

static void open_connections(struct generator *generator) {
    const struct options *options = &generator->options;
    generator->poller = epoll_create1(EPOLL_CLOEXEC);
    if (generator->poller < 0)
        tool_fail("cannot make a poller: %s", strerror(errno));
    generator->connections = tool_allocate(options->connections, sizeof(struct connection));
    generator->idle = tool_allocate(options->connections, sizeof *generator->idle);
    for (uint32_t i = 0; i < options->connections; i++) {
        struct connection *connection = &generator->connections[i];
        connection->read_room = READ_ROOM_MIN;
        connection->transport = transport_open(options);
        watch(generator, connection, EPOLL_CTL_ADD);
        make_idle(generator, connection);
        /* A listener's backlog that overflows costs a second. */
        if (i % 256 == 255)
            usleep(10000);
    }
}

static void close_connections(struct generator *generator) {
    for (uint32_t i = 0; i < generator->options.connections; i++) {
        transport_close(&generator->connections[i].transport);
        batch_free(&generator->connections[i].batch);
        free(generator->connections[i].input.data);
    }
    free(generator->connections);
    free(generator->idle);
    close(generator->poller);
}

static void send_output(struct generator *generator, struct connection *connection) {
    struct bytes *output = &connection->batch.output;
    output->start += transport_send(&connection->transport, output->data + output->start,
                                    output->end - output->start);
    if (connection->awaits_room != (output->start < output->end)) {
        connection->awaits_room = !connection->awaits_room;
        watch(generator, connection, EPOLL_CTL_MOD);
    }
}

/* Returns whether anything came. */
static bool read_input(struct connection *connection) {
    char *room = bytes_reserve(&connection->input, connection->read_room);
    size_t count = transport_receive(&connection->transport, room, connection->read_room);
    if (count == connection->read_room && connection->read_room < MIB)
        connection->read_room *= 2;
    connection->input.end += count;
    return count > 0;
}

static void receive(struct generator *generator, struct connection *connection) {
    if (!read_input(connection))
        return;
    while (transport_has_input(&connection->transport) && read_input(connection)) {
    }
    generator->heard_at = read_clock(CLOCK_MONOTONIC);
    size_t ended = replies_check(&connection->batch, &connection->input, &generator->tally);
    histogram_add(&generator->latencies, generator->heard_at - connection->sent_at, ended);
    if (connection->batch.checked == connection->batch.step_count)
        make_idle(generator, connection);
}

/* Gives idle connections their next batches, as the rate allows. False once there are no more. */
static bool start_batches(struct generator *generator, uint64_t now) {
    const struct options *options = &generator->options;
    double seconds = (double)(now - generator->started_at) / NANOSECONDS;
    if (options->milliseconds && seconds * 1000 >= options->milliseconds)
        return false;
    while (generator->idle_count &&
           (!options->rate || (double)generator->workload.operations <= seconds * options->rate)) {
        uint32_t index = generator->idle[generator->idle_first];
        struct connection *connection = &generator->connections[index];
        workload_next(&generator->workload, &connection->batch, index);
        if (!connection->batch.step_count)
            return false;
        generator->idle_first = (generator->idle_first + 1) % options->connections;
        generator->idle_count--;
        connection->sent_at = read_clock(CLOCK_MONOTONIC);
        send_output(generator, connection);
    }
    return true;
}

static void run(struct generator *generator) {
    const struct options *options = &generator->options;
    generator->started_at = generator->heard_at = read_clock(CLOCK_MONOTONIC);
    bool more = start_batches(generator, generator->started_at);
    while (more || generator->idle_count < options->connections) {
        struct epoll_event events[EVENTS_MAX];
        int count = epoll_wait(generator->poller, events, EVENTS_MAX, options->rate ? 1 : 100);
        if (count < 0 && errno != EINTR)
            tool_fail("cannot poll: %s", strerror(errno));
        for (int i = 0; i < count; i++) {
            if (events[i].events & EPOLLOUT)
                send_output(generator, events[i].data.ptr);
            if (events[i].events & ~(uint32_t)EPOLLOUT)
                receive(generator, events[i].data.ptr);
            more = more && start_batches(generator, generator->heard_at);
        }
        uint64_t now = read_clock(CLOCK_MONOTONIC);
        if (count == 0 && now - generator->heard_at > options->patience * NANOSECONDS)
            tool_fail("a reply is missing or cut short after %u s", options->patience);
        more = more && start_batches(generator, now);
    }
}

static void print_result(const struct generator *generator, uint64_t server_time) {
    const struct {
        const char *name;
        uint64_t value;
    } fields[] = {
        {"operations", generator->workload.operations},
        {"hits", generator->tally.hits},
        {"misses", generator->tally.misses - generator->workload.repeated_misses},
        {"refusals", generator->tally.refusals},
        {"elapsed_ns", generator->heard_at - generator->started_at},
        {"server_ns", server_time},
        {"p50_ns", histogram_quantile(&generator->latencies, 0.5)},
        {"p99_ns", histogram_quantile(&generator->latencies, 0.99)},
        {"longest_ns", generator->latencies.longest},
    };
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        printf("%s\"%s\": %" PRIu64, i ? ", " : "{", fields[i].name, fields[i].value);
    puts("}");
}

int main(int argc, char **argv) {
    static struct generator generator;
    options_parse(&generator.options, argc, argv);
    data_init();
    workload_init(&generator.workload, &generator.options);
    generator.tally.lossy = generator.options.lossy;
    open_connections(&generator);
    uint64_t before = server_cpu_time(&generator.options);
    run(&generator);
    print_result(&generator, server_cpu_time(&generator.options) - before);
    close_connections(&generator);
    workload_free(&generator.workload);
    return EXIT_SUCCESS;
}
