"""CPU per key served, and tail latency: with every key resident, and while the index grows."""
from dataclasses import dataclass
from functools import partial

from driver.before import NO_WORSE, judge_against_before, with_second_before
from driver.load import Options, Outcome, alternate, generate, prepare, run_for, timed_round
from driver.results import Metric, Row, Section, Verdict
from driver.servers import Server, Shape, running, running_all
from driver.settings import Settings, progress

COST = Metric("Server CPU per key, in nanoseconds")
P99 = Metric("99th percentile of latency, in microseconds")
LONGEST = Metric("Longest wait for a reply, in milliseconds", decimals=1)
BUSY = Metric("Share of one core that the server used, in percent", baseline="")

RESIDENT: Options = {"keys": 1_000_000, "size": 100, "connections": 32}
SINGLE = RESIDENT | {"connections": 64, "sets": 10}
PIPELINED = RESIDENT | {"depth": 32, "sets": 10}
WRITES = RESIDENT | {"depth": 32, "sets": 100}
FEWER_KEYS: Options = {"keys": 100_000}
HALF_SETS: Options = {"connections": 64, "sets": 50}

ALL_PEERS = ("memcached", "pogocache", "floor")
ROUND_SHARE = 0.3  # of DURATION: many processes tell more than long rounds do


@dataclass(frozen=True)
class Case:
    """A row. Its targets are ratios of CPU per key, where higher is better."""
    options: Options
    to_memcached: float
    to_before: float = NO_WORSE
    peers: tuple[str, ...] = ("memcached",)
    workers: int = 1
    tls: bool = False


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


def ready(settings: Settings, servers: list[Server], options: Options) -> None:
    """Fills the servers, and gives each a shorter round that is not counted. The floor keeps
    nothing, and only memcached treats an item's second read specially."""
    for server in servers:
        if server.name != "floor":
            prepare(settings, server, options, reads=2 if server.name == "memcached" else 1)
        # A larder that has just been filled has no holes. Until it has its usual share, overwrites
        # take new memory and need no cleaning, so a short round would time the wrong work.
        if options is WRITES:
            generate(settings, server, options | {"count": options["keys"], "seed": 1000})
        run_for(settings, server, options, ROUND_SHARE / 2)


def take_rounds(case: Case, settings: Settings, row: Row) -> None:
    """One process can be a tenth faster than another of the same build for as long as it lives.
    So the builds of larder, which differ by about that much, start afresh for every round."""
    names = with_second_before(settings.among(*case.peers, "larder"))
    shape = Shape(value_size=int(case.options["size"]), workers=case.workers, tls=case.tls)
    with running_all(settings, [name for name in names if name in case.peers], shape) as peers:
        ready(settings, peers, case.options)
        for number in range(1, (settings.rounds or 3) + 1):
            order = [name for turn, name in alternate(names, number) if turn == number]
            builds = [name for name in order if name not in case.peers]
            with running_all(settings, builds, shape) as fresh:
                ready(settings, fresh, case.options)
                servers = {server.name: server for server in peers + fresh}
                for name in order:
                    outcome = timed_round(settings, servers[name], case.options, number,
                                          ROUND_SHARE)
                    row.record(COST, name, outcome.cost)
                    row.record(P99, name, outcome.p99_ns / 1e3)
                    row.record(BUSY, name, outcome.busy)


def measure(case: Case, settings: Settings, row: Row) -> None:
    take_rounds(case, settings, row)
    if case.options is SINGLE:
        judge_single(row, case.to_memcached)
    else:
        row.judge_ratio("CPU per key", COST, case.to_memcached)
    row.judge_ratio("p99 latency", P99)
    judge_against_before(row, "CPU per key", COST, case.to_before)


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


CASES = {
    "single": Case(SINGLE, 1.25, NO_WORSE, ALL_PEERS),
    "pipelined": Case(PIPELINED, 4.5, 1.1, ALL_PEERS),
    "multiget": Case(RESIDENT | {"multiget": 50}, 3.5, 1.1, ALL_PEERS),
    "writes": Case(WRITES, 2.8, 1.25, ALL_PEERS),
    "large": Case(RESIDENT | {"keys": 20_000, "size": 32_768, "sets": 10}, 1.35, NO_WORSE,
                  ALL_PEERS),
    "meta": Case(PIPELINED | {"protocol": "meta"}, 3),
    "binary": Case(PIPELINED | {"protocol": "binary"}, 3),
    "tls-single": Case(SINGLE | FEWER_KEYS, 1, tls=True),
    "tls-pipelined": Case(PIPELINED | FEWER_KEYS, 1, tls=True),
    "16-workers-1k": Case(HALF_SETS | FEWER_KEYS | {"size": 1000}, 1, workers=16),
    "16-workers-100k": Case(HALF_SETS | {"keys": 2000, "size": 100_000}, 1, workers=16),
}
SECTION = Section("cpu", {label: partial(measure, case) for label, case in CASES.items()})

GROWTH = Section("growth", {
    "single": partial(measure_growth, new_keys(SINGLE, 250_000)),
    "pipelined": partial(measure_growth, new_keys(PIPELINED, 1_200_000)),
})
