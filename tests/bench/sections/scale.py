"""Whether cost and pauses stay flat as the cache grows."""
from dataclasses import replace

from driver.load import Options, generate, prepare, timed_rounds
from driver.results import Metric, Row, Section
from driver.servers import Shape, running
from driver.settings import Settings

from .cpu import COST, PIPELINED, SINGLE, new_keys, record_pauses
from .memory import PEAK

IDLE = Metric("CPU when idle with 10M unexpired items, in percent of a core", baseline="",
              decimals=3)
IDLE_SECONDS = 5
SHAPE = Shape(memory=4096)
SIZES = {"1M": 1_000_000, "10M": 10_000_000}
WORKLOADS = {"single": SINGLE, "pipelined": PIPELINED}
HUGE_SHAPE = Shape(memory=12_288)
HUGE_SIZES = {"1M": 1_000_000, "30M": 30_000_000}
HUGE_ITEMS: Options = PIPELINED | {"size": 273}


def measure_one(settings: Settings, row: Row, name: str) -> None:
    """A server of each size, taking turns."""
    with running(settings, name, SHAPE) as small, running(settings, name, SHAPE) as large:
        servers = [replace(server, name=size) for server, size in zip((small, large), SIZES)]
        for server in servers:
            prepare(settings, server, PIPELINED | {"keys": SIZES[server.name]})
        for workload, options in WORKLOADS.items():
            loads = [(server, options | {"keys": SIZES[server.name]}) for server in servers]
            for server, outcome in timed_rounds(settings, loads, 3):
                row.record(COST, name, outcome.cost, case=f"{workload}, {server.name}")
        row.record(IDLE, name, large.busy_percent(IDLE_SECONDS))


def measure(settings: Settings, row: Row) -> None:
    for name in settings.among("larder"):
        measure_one(settings, row, name)
    for workload in WORKLOADS:
        small, large = (row.find(COST, f"{workload}, {size}").median("larder") for size in SIZES)
        row.judge(f"{workload}, CPU per key at 10M items over that at 1M",
                  large / small if small and large else None, "at most", 1.3)
    row.judge("idle CPU, in percent of a core", row[IDLE].median("larder"), "under", 1)


def measure_huge(settings: Settings, row: Row) -> None:
    """30M keys and values are 8.2 GiB before any overhead, so only one server runs at a time."""
    for name in settings.among("memcached", "larder"):
        for size, count in HUGE_SIZES.items():
            with running(settings, name, HUGE_SHAPE) as server:
                filling = generate(settings, server, new_keys(HUGE_ITEMS, count))
                record_pauses(row, name, filling, f"filling, {size}")
                loads = [(server, HUGE_ITEMS | {"keys": count})]
                for _, outcome in timed_rounds(settings, loads, 5):
                    record_pauses(row, name, outcome, f"pipelined, {size}")
                row.record(PEAK, name, server.peak_mib(), case=size)


SECTION = Section("scale", {"items": measure})
HUGE = Section("huge", {"items": measure_huge}, by_default=False)
