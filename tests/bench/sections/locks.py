"""Locks taken per request by the real daemon, with four workers.

A lock is *shared* if more than one thread took it. The busiest shared lock is what limits a
machine with many cores. A segment's lock is shared too, but it has only its segment's part of the
writes, so it gets less busy as a cache gets more segments. A process-wide lock does not.
"""
import mmap
import struct
import tempfile
from functools import partial

from driver.load import Options, fill, generate
from driver.results import Metric, Row, Section
from driver.servers import Shape, running
from driver.settings import BenchError, Settings, progress

ALL = Metric("Locks taken per request, by all threads", baseline="", decimals=3)
BUSIEST = Metric("Times that the busiest shared lock is taken, per 1,000 requests", baseline="",
                 decimals=2)
TALLY = struct.Struct("QQQ")  # as count_locks.c keeps it: the mutex, its count and its threads
MOST_MUTEXES = 1 << 16

SMALL: Options = {"keys": 200_000, "size": 100, "connections": 32, "depth": 8, "count": 400_000}
# Twice what the cache holds.
LARGE: Options = {"keys": 32_768, "size": 16_384, "connections": 32, "count": 40_000, "lossy": 1}


def clear_counts(table: mmap.mmap) -> None:
    """Leaves each mutex in its slot, since the daemon is still running."""
    for slot, (mutex, _, _) in enumerate(TALLY.iter_unpack(table[:])):
        if mutex:
            TALLY.pack_into(table, slot * TALLY.size, mutex, 0, 0)


def count_locks(settings: Settings, name: str, options: Options, items: Options) -> tuple[int, int]:
    """Returns how often any lock was taken, and how often the busiest shared one was."""
    with tempfile.NamedTemporaryFile(prefix="larder-bench-") as file:
        file.truncate(MOST_MUTEXES * TALLY.size)
        through = ("env", f"LD_PRELOAD={settings.tools}/count_locks.so", f"LOCK_COUNTS={file.name}")
        with mmap.mmap(file.fileno(), 0) as table, \
                running(settings, name, Shape(memory=256, workers=4, through=through)) as server:
            fill(settings, server, items)
            if not any(table[:]):
                raise BenchError(f"count_locks.so saw no lock while {name} was filled")
            generate(settings, server, options)
            clear_counts(table)
            generate(settings, server, options | {"seed": 1})
            tallies = list(TALLY.iter_unpack(table[:]))
    shared = [count for _, count, threads in tallies if threads.bit_count() > 1]
    return sum(count for _, count, _ in tallies), max(shared, default=0)


def measure(items: Options, changes: Options, settings: Settings, row: Row) -> None:
    requests = int(items["count"])
    for name in settings.among("larder"):
        total, busiest = count_locks(settings, name, items | changes, items)
        progress(f"  {name:<10}{total:10,} locks in {requests:,} requests; the busiest {busiest:,}")
        row.record(ALL, name, total / requests)
        row.record(BUSIEST, name, 1000 * busiest / requests)


SECTION = Section("locks", {
    "hits": partial(measure, SMALL, {}),
    "misses": partial(measure, SMALL, {"first": SMALL["keys"], "lossy": 1}),
    "small-sets": partial(measure, SMALL, {"sets": 100}),
    "16-kib-sets": partial(measure, LARGE, {"sets": 100}),
})
