"""Purges by tag: how long one takes, how many can be kept up, and what tags cost a hit."""
import contextlib
import dataclasses
import itertools
import socket
import threading
import time
from collections.abc import Iterator

from driver.before import judge_against_before
from driver.load import Options, alternate, count_held, fill, prepare, timed_rounds
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running, wait_until
from driver.settings import BenchError, LeftOut, Settings, progress

from . import cpu

TIME = Metric("Time that delete_tag takes, in microseconds", baseline="")
RATE = Metric("Purges of distinct tags in each second", lower_is_better=False, baseline="")
GROWTH = Metric("Growth of peak memory under endless purges, in MiB", baseline="", decimals=1)
COST = Metric("Server CPU per pipelined hit, in nanoseconds", baseline="")

ENTRIES = 1_000_000
ITEMS: Options = {"keys": ENTRIES, "size": 100}
HITS = ITEMS | {"connections": 32, "depth": 32}
TARGET_RATE = 10_000
SUSTAINED_SECONDS = 30  # three times as long as a purge's record is normally kept
GROWTH_MOST = 32  # MiB: two full tables of records, and as much again for those being freed
distinct_tags = (b"unused-%d" % number for number in itertools.count())


def expect(peer: socket.socket, request: bytes, reply: bytes) -> None:
    peer.sendall(request)
    received = b""
    while len(received) < len(reply) and (more := peer.recv(len(reply) - len(received))):
        received += more
    if received != reply:
        raise BenchError(f"{request[:60]!r} was answered with {received[:60]!r}")


def add_tags(server: Server, tagged: bool = True) -> None:
    """Appends nothing to each of the generator's items. That gives it a tag of its own, one that it
    shares with a thousand and one that all have, or else leaves it as freshly written as those."""
    with server.connect() as peer:
        for first in range(0, ENTRIES, 10_000):
            lines = [b"ms 000-benchkey%08x 0 MA q %s\r\n\r\n"
                     % (key, b"Ltags=key-%d,group-%d,all" % (key, key % 1000) if tagged else b"")
                     for key in range(first, first + 10_000)]
            expect(peer, b"".join(lines) + b"mn\r\n", b"MN\r\n")


def purge_unused(peer: socket.socket, count: int) -> None:
    lines = [b"delete_tag %s\r\n" % tag for tag in itertools.islice(distinct_tags, count)]
    expect(peer, b"".join(lines), b"OK\r\n" * count)


def await_idle(server: Server) -> None:
    wait_until(lambda: server.busy_percent(0.2) < 10, "the server to fall idle")


def expect_held(settings: Settings, server: Server, count: int) -> None:
    if (held := count_held(settings, server, ITEMS)) != count:
        raise BenchError(f"{held:,} entries can be read, and {count:,} should be")


def time_purge(peer: socket.socket, tag: bytes) -> float:
    for _ in range(100):  # so that neither side has to wake from a long sleep
        purge_unused(peer, 1)
    started = time.perf_counter_ns()
    expect(peer, b"delete_tag %s\r\n" % tag, b"OK\r\n")
    return (time.perf_counter_ns() - started) / 1e3


def measure_time(settings: Settings, row: Row) -> None:
    settings.among("larder")
    tags = {"ten entries": b"few", "a million": b"all"}
    with running(settings, "larder", Shape()) as server, server.connect() as peer:
        for _, turns in itertools.groupby(alternate(list(tags), settings.rounds or 7),
                                          key=lambda turn: turn[0]):
            fill(settings, server, ITEMS)
            add_tags(server)
            expect(peer, b"".join(b"ms few%d 1 Ltags=few\r\nv\r\n" % key for key in range(10)),
                   b"HD\r\n" * 10)
            await_idle(server)
            for _, name in turns:
                microseconds = time_purge(peer, tags[name])
                progress(f"  {name:<12}{microseconds:8.0f} µs")
                row.record(TIME, name, microseconds)
            expect_held(settings, server, 0)
    row.judge("a tag on a million entries, as a multiple of one on ten",
              row[TIME].ratio("ten entries", "a million"), "at most", 2)


def measure_rate(settings: Settings, row: Row) -> None:
    """As fast as the server takes them. No entry has these tags, so every sweep is a full one."""
    settings.among("larder")
    with running(settings, "larder", Shape()) as server, server.connect() as peer:
        fill(settings, server, ITEMS)
        add_tags(server)
        peak = server.peak_mib()
        for _ in range(max(2, round(SUSTAINED_SECONDS * settings.duration))):
            started, count = time.monotonic(), 0
            while (elapsed := time.monotonic() - started) < 1:
                purge_unused(peer, 100)
                count += 100
            progress(f"  {count / elapsed:12,.0f} a second, at {server.peak_mib():.0f} MiB")
            row.record(RATE, "larder", count / elapsed)
        row.record(GROWTH, "larder", server.peak_mib() - peak)
        expect_held(settings, server, ENTRIES)
    row.judge("purges in the slowest second", min(row[RATE].samples["larder"]), "at least",
              TARGET_RATE)
    row.judge("growth of peak memory, in MiB", row[GROWTH].median("larder"), "at most", GROWTH_MOST)


@contextlib.contextmanager
def purging(server: Server) -> Iterator[None]:
    """Purges TARGET_RATE tags a second meanwhile."""
    done = threading.Event()

    def run() -> None:
        with server.connect() as peer:
            due = time.monotonic()
            while not done.wait(max(due - time.monotonic(), 0)):
                purge_unused(peer, 100)
                due += 100 / TARGET_RATE

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def measure_hits(settings: Settings, row: Row) -> None:
    settings.among("larder")
    with contextlib.ExitStack() as stack:
        servers = []
        for column in ("larder", "3 tags"):
            server = stack.enter_context(running(settings, "larder", Shape()))
            prepare(settings, server, ITEMS)
            add_tags(server, tagged=column == "3 tags")
            await_idle(server)
            servers.append(dataclasses.replace(server, name=column))
        for server, outcome in timed_rounds(settings, [(each, HITS) for each in servers], 7):
            row.record(COST, server.name, outcome.cost)
        # This has no target. It counts the purges and the sweeps as well as the look-ups.
        with purging(servers[-1]):
            time.sleep(10 * settings.duration)  # until as many records are held as ever will be
            for _, outcome in timed_rounds(settings, [(servers[-1], HITS)], 7):
                row.record(COST, "3 tags", outcome.cost, "during 10,000 purges a second")
    row.judge("CPU with 3 tags, as a multiple of that with none",
              row[COST].ratio("larder", "3 tags"), "at most", 1.2)


def measure_untagged(settings: Settings, row: Row) -> None:
    """Two processes of one build differ by more than the 3% in question, so this takes many."""
    if "before" not in settings.programs:
        raise LeftOut("no earlier build was given (BEFORE=file)")
    cpu.take_rounds(cpu.Case(HITS, to_memcached=0, peers=()),
                    dataclasses.replace(settings, rounds=settings.rounds or 11), row)
    judge_against_before(row, "CPU per key", cpu.COST, 1 / 1.03)


SECTION = Section("purges", {"time": measure_time, "rate": measure_rate, "hits": measure_hits,
                             "untagged": measure_untagged})
