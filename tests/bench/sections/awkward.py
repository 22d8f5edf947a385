"""The cases in which a block store is weakest. Larder is to be no worse than memcached in any."""
from dataclasses import dataclass

from driver.load import Options, alternate, count_held, generate, prepare, timed_rounds
from driver.results import Metric, Row, Section
from driver.servers import Shape, running, running_all
from driver.settings import MIB, Settings, progress

from .cpu import COST, PIPELINED, WRITES
from .memory import HELD, PEAK

SERVERS = ("memcached", "larder")
LARGE: Options = {"connections": 8, "sets": 50}
NAMED_CACHES = 256
CACHES_CONFIG = "".join(f"[cache c{number}]\nprefix = {number:03x}-\nmemory = 4m\n"
                        for number in range(NAMED_CACHES))


def judge(row: Row, *also: Metric) -> None:
    names = {COST: "CPU per operation", HELD: "items held", PEAK: "peak resident memory"}
    for metric in (COST, *also):
        row.judge_ratio(names[metric], metric)


@dataclass(frozen=True)
class Case:
    options: Options
    shape: Shape = Shape()
    also_judged: tuple[Metric, ...] = ()

    def __call__(self, settings: Settings, row: Row) -> None:
        with running_all(settings, settings.among(*SERVERS), self.shape) as servers:
            if "workload" not in self.options:  # the others set their own keys
                for server in servers:
                    prepare(settings, server, self.options)
            loads = [(server, self.options) for server in servers]
            for server, outcome in timed_rounds(settings, loads, 3):
                row.record(COST, server.name, outcome.cost)
            for server in servers:
                row.record(PEAK, server.name, server.peak_mib())
                if HELD in self.also_judged:
                    row.record(HELD, server.name, count_held(settings, server, self.options))
        judge(row, *self.also_judged)


def measure_lifetimes(settings: Settings, row: Row) -> None:
    """New keys at a steady rate: one in ten lives an hour, and the rest a second. What is alive
    always fits, but all that is written does not. The items counted are the long-lived ones."""
    count = 750_000
    stream = WRITES | {"keys": count, "count": count, "sequential": 1, "rate": 125_000,
                       "long_every": 10, "short_ttl": 1, "lossy": 1}
    long_lived = stream | {"keys": count // 10, "stride": 10}
    for _, name in alternate(settings.among(*SERVERS), settings.rounds or 2):
        with running(settings, name, Shape(memory=64)) as server:
            cost = generate(settings, server, stream).cost
            progress(f"  {name:<10}{cost:10,.0f} ns a key")
            row.record(COST, name, cost)
            row.record(PEAK, name, server.peak_mib())
            row.record(HELD, name, count_held(settings, server, long_lived))
    judge(row, HELD)


def large_values(size: int) -> Case:
    """256 MiB of values, all resident."""
    return Case(LARGE | {"keys": 256 * MIB // size, "size": size}, Shape(large_items=True))


SECTION = Section("awkward", {
    # Slightly more keys than either server holds, so that most sets replace an item.
    "full-overwrites": Case(WRITES | {"keys": 2_000_000, "lossy": 1}, Shape(memory=256), (HELD,)),
    "underfilled-overwrites": Case(WRITES | {"keys": 200_000}, Shape(memory=1024), (PEAK,)),
    "counters": Case(PIPELINED | {"workload": "counters", "keys": 32}),
    "appends": Case(PIPELINED | {"workload": "appends", "keys": 1024, "max_size": 16_384}),
    "lifetimes": measure_lifetimes,
    "deletes": Case(PIPELINED | {"workload": "deletes", "keys": 200_000}, Shape(), (PEAK,)),
    "values-4k": large_values(4096),
    "values-64k": large_values(65_536),
    "values-1m": large_values(MIB),
    "values-mixed-full": Case(
        LARGE | {"keys": 4000, "size": 4096, "max_size": MIB, "lossy": 1},
        Shape(memory=256, large_items=True), (HELD,)),
    "16-mib": Case(PIPELINED | {"keys": 200_000, "sets": 50, "lossy": 1}, Shape(memory=16),
                   (HELD,)),
    # Each cache has memory of its own. Memcached holds the same keys in its one.
    "named-caches": Case(PIPELINED | {"groups": NAMED_CACHES}, Shape(config=CACHES_CONFIG),
                         (PEAK,)),
    # Each connection wakes three times a second.
    "idle-connections": Case({"keys": 10_000, "connections": 10_000, "sets": 10, "rate": 30_000},
                             Shape(connections=15_000), (PEAK,)),
})
