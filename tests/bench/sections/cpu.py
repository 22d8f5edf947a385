"""CPU per key served, and tail latency: with every key resident, and while the index grows."""
from functools import partial

from driver.load import Options, Outcome, alternate, generate, prepare, timed_rounds
from driver.results import Metric, Row, Section, Verdict
from driver.servers import Shape, running, running_all
from driver.settings import Settings, progress

COST = Metric("Server CPU per key, in nanoseconds")
P99 = Metric("99th percentile of latency, in microseconds")
LONGEST = Metric("Longest wait for a reply, in milliseconds", decimals=1)
BUSY = Metric("Share of its core that the server used, in percent", baseline="")

RESIDENT: Options = {"keys": 1_000_000, "size": 100, "connections": 32}
SINGLE = RESIDENT | {"connections": 64, "sets": 10}
PIPELINED = RESIDENT | {"depth": 32, "sets": 10}
WRITES = RESIDENT | {"depth": 32, "sets": 100}


def judge_single(row: Row, target: float) -> None:
    """This row is nearly all kernel time, so the floor of the same run can stand in."""
    ratio, to_floor = row[COST].ratio("larder"), row[COST].ratio("larder", "floor")
    if ratio is None or to_floor is None:
        row.judge_ratio("CPU per key", COST, target)
        return
    excess = 100 * (1 / to_floor - 1)
    row.verdicts.append(Verdict(
        f"CPU per key, ratio to memcached: at least {target:g}, or within 3% of the floor",
        f"{ratio:.4g}; floor {excess:+.1f}%", ratio >= target or excess <= 3))


def measure(options: Options, target: float, settings: Settings, row: Row) -> None:
    names = settings.among("memcached", "pogocache", "floor", "larder")
    with running_all(settings, names, Shape(value_size=int(options["size"]))) as servers:
        for server in servers:
            prepare(settings, server, options)
        for server, outcome in timed_rounds(settings, [(each, options) for each in servers], 5):
            row.record(COST, server.name, outcome.cost)
            row.record(P99, server.name, outcome.p99_ns / 1e3)
            row.record(BUSY, server.name, outcome.busy)
    if options is SINGLE:
        judge_single(row, target)
    else:
        row.judge_ratio("CPU per key", COST, target)
    row.judge_ratio("p99 latency", P99)


def record_pauses(row: Row, name: str, outcome: Outcome, case: str = "") -> None:
    progress(f"  {name:<10}{outcome.cost:10,.0f} ns a key  p99 {outcome.p99_ns / 1e3:7,.0f} µs"
             f"  longest {outcome.longest_ns / 1e6:.1f} ms")
    row.record(COST, name, outcome.cost, case)
    row.record(P99, name, outcome.p99_ns / 1e3, case)
    row.record(LONGEST, name, outcome.longest_ns / 1e6, case)


def new_keys(options: Options, count: int) -> Options:
    return options | {"keys": count, "count": count, "sequential": 1, "sets": 100}


def measure_growth(options: Options, settings: Settings, row: Row) -> None:
    """Every round sets new keys in a server that has just started."""
    for _, name in alternate(settings.among("memcached", "larder"), settings.rounds or 3):
        with running(settings, name, Shape()) as server:
            record_pauses(row, name, generate(settings, server, options))
    row.judge_ratio("p99 latency", P99)


SECTION = Section("cpu", {
    "single": partial(measure, SINGLE, 1.25),
    "pipelined": partial(measure, PIPELINED, 4.5),
    "multiget": partial(measure, RESIDENT | {"multiget": 50}, 3.5),
    "writes": partial(measure, WRITES, 2.8),
    "large": partial(measure, RESIDENT | {"keys": 20_000, "size": 32_768, "sets": 10}, 1.35),
})

GROWTH = Section("growth", {
    "single": partial(measure_growth, new_keys(SINGLE, 250_000)),
    "pipelined": partial(measure_growth, new_keys(PIPELINED, 1_200_000)),
})
