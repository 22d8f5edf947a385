"""What `compression = zstd` gains on real values, and what it costs where it can gain nothing."""
import contextlib
import dataclasses
import functools
import itertools
import lzma
import random
import tempfile
import zlib
from collections.abc import Iterator
from functools import partial

from driver.load import (KEY_SIZE, Options, Outcome, alternate, count_held, fill, generate,
                         read_trace)
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running, wait_until
from driver.settings import MIB, BenchError, Settings, progress

from .cpu import COST
from .memory import DENSITY, record_density
from .wire import MISSES, REPLAY

MEMORY = 64
SETS = ("cities", "features", "html")
BEST_RATIO = 9  # no set compresses better, so a fill that allows for this overfills
REQUESTS = 100_000  # in a round of single requests
OWN_COST = Metric("Server CPU per key, in nanoseconds, against larder without compression",
                  baseline="larder, none")
OWN_HELD = Metric("Items that can be read back, against larder without compression",
                  lower_is_better=False, baseline="larder, none")


@dataclasses.dataclass(frozen=True)
class Entrant:
    """One column of the results."""
    program: str
    flags: tuple[str, ...] = ()
    memory: int = MEMORY
    client_compresses: bool = False


ENTRANTS = {
    "memcached": Entrant("memcached"),
    "memcached, zlib": Entrant("memcached", client_compresses=True),
    "memcached, twice the memory": Entrant("memcached", memory=2 * MEMORY),
    "larder, none": Entrant("larder", ("--compression", "none")),
    "larder": Entrant("larder", ("--compression", "zstd")),
}


def taking_part(settings: Settings, *columns: str) -> list[str]:
    programs = settings.among(*dict.fromkeys(ENTRANTS[column].program for column in columns))
    return [column for column in columns if ENTRANTS[column].program in programs]


def read_set(settings: Settings, name: str) -> list[bytes]:
    """Shuffled, and the same each time."""
    shuffler = random.Random(1)
    if name == "random":
        return [shuffler.randbytes(shuffler.randrange(100, 1000)) for _ in range(50_000)]
    if name == "mixed":
        sets = [read_set(settings, each) for each in SETS]
        values = list(itertools.chain.from_iterable(zip(*sets)))
    else:
        path = settings.value_folder() / f"{name}.txt.xz"
        try:
            values = lzma.decompress(path.read_bytes()).rstrip(b"\n").split(b"\n")
        except lzma.LZMAError as error:
            raise BenchError(f"{path}: {error}") from error
    shuffler.shuffle(values)
    return values


def mean_size(values: list[bytes]) -> float:
    return sum(map(len, values)) / len(values)


def overfilling(values: list[bytes], ratio: float) -> Options:
    """1.5 times the limit, even if values shrank by that ratio and an item cost 16 bytes more."""
    return {"keys": int(1.5 * MEMORY * MIB / (16 + KEY_SIZE + mean_size(values) / ratio)),
            "lossy": 1}


@contextlib.contextmanager
def serving(settings: Settings, column: str,
            values: list[bytes]) -> Iterator[tuple[Server, Options]]:
    """A new server, and the option that has the load generator use these values with it."""
    entrant = ENTRANTS[column]
    if entrant.client_compresses:
        values = [min(zlib.compress(value), value, key=len) for value in values]
    flagged = dataclasses.replace(settings, larder_flags=[*settings.larder_flags, *entrant.flags])
    with tempfile.NamedTemporaryFile(prefix="larder-bench-") as file:
        file.writelines(len(value).to_bytes(4, "little") + value for value in values)
        file.flush()
        with running(flagged, entrant.program, Shape(memory=entrant.memory)) as server:
            yield server, {"values": file.name}


def fill_and_rest(settings: Settings, server: Server, items: Options) -> None:
    fill(settings, server, items)
    wait_until(lambda: server.busy_percent(0.3) < 10, f"{server.name} to fall idle")


def measure_density(name: str, plain_target: float, zlib_target: float, settings: Settings,
                    row: Row) -> None:
    values = read_set(settings, name)
    columns = taking_part(settings, "memcached", "memcached, zlib", "larder, none", "larder")
    for _, column in alternate(columns, settings.rounds or 1):
        with serving(settings, column, values) as (server, source):
            record_density(settings, server, overfilling(values, BEST_RATIO) | source, row, column)
    row.judge_ratio("items per MiB", DENSITY, plain_target)
    row.judge("items per MiB, ratio to memcached with zlib in the client",
              row[DENSITY].ratio("larder", "memcached, zlib"), "at least", zlib_target)


def record_cost(row: Row, metric: Metric, column: str, outcome: Outcome) -> None:
    progress(f"  {column:<16}{outcome.cost:10,.0f} ns a key  {outcome.misses:,} misses")
    row.record(metric, column, outcome.cost)


def measure_no_gain(name: str, keys: int, settings: Settings, row: Row) -> None:
    """Pipelined requests, a tenth of them sets, where the least extra work shows."""
    values = read_set(settings, name)
    for number, column in alternate(taking_part(settings, "larder, none", "larder"),
                                    settings.rounds or 5):
        with serving(settings, column, values) as (server, source):
            items: Options = {"keys": keys, "lossy": 1} | source
            fill_and_rest(settings, server, items)
            record_cost(row, OWN_COST, column, generate(settings, server, items | {
                "connections": 32, "depth": 32, "sets": 10, "seed": number,
                "milliseconds": round(settings.duration * 1000)}))
            row.record(OWN_HELD, column, count_held(settings, server, items))
    row.judge_ratio("CPU per key", OWN_COST, 0.95)
    row.judge_ratio("items held", OWN_HELD, 0.95)


@functools.cache
def skewed_trace(keys: int, seed: int) -> bytes:
    """Zipf's law, with the popular keys spread evenly among the others."""
    weights = list(itertools.accumulate(1 / rank for rank in range(1, keys + 1)))
    ranks = random.Random(seed).choices(range(keys), cum_weights=weights, k=REQUESTS)
    return "".join(f"{rank * 2654435761 % keys}\n" for rank in ranks).encode()


def measure_skewed(settings: Settings, row: Row) -> None:
    """Single requests, a tenth of them sets, after a cache-aside client has warmed a full cache."""
    values = read_set(settings, "mixed")
    items = overfilling(values, BEST_RATIO)
    keys = int(items["keys"])
    for number, column in alternate(taking_part(settings, "memcached", "larder"),
                                    settings.rounds or 3):
        with serving(settings, column, values) as (server, source):
            fill_and_rest(settings, server, items | source)
            for seed in range(-5, 0):
                generate(settings, server, REPLAY | source, skewed_trace(keys, seed))
            single: Options = {"trace": "-", "connections": 64, "sets": 10, "lossy": 1}
            record_cost(row, COST, column,
                        generate(settings, server, single | source, skewed_trace(keys, number)))
    row.judge_ratio("CPU per key", COST)


def measure_misses(trace: str, settings: Settings, row: Row) -> None:
    values = read_set(settings, "mixed")
    keys = read_trace(settings.trace_folder(), trace)
    columns = taking_part(settings, "memcached", "memcached, twice the memory", "larder, none",
                          "larder")
    for _, column in alternate(columns, settings.rounds or 1):
        with serving(settings, column, values) as (server, source):
            outcome = generate(settings, server, REPLAY | source, keys)
        progress(f"  {column:<28}{outcome.misses:10,} misses in {outcome.operations:,} requests")
        row.record(MISSES, column, 100 * outcome.misses / outcome.operations)
    row.judge("misses, ratio to memcached with twice the memory",
              row[MISSES].ratio("larder", "memcached, twice the memory"), "at least", 1)


SECTION = Section("compression", {
    "cities": partial(measure_density, "cities", 2.0, 1.7),
    "features": partial(measure_density, "features", 5.0, 2.1),
    "html": partial(measure_density, "html", 4.2, 1.5),
    "mixed": partial(measure_density, "mixed", 3.5, 1.55),
    "random": partial(measure_no_gain, "random", 200_000),
    "not-full": partial(measure_no_gain, "mixed", 40_000),
    "skewed": measure_skewed,
    "w106": partial(measure_misses, "w106"),
    "orm-busy": partial(measure_misses, "orm-busy"),
})
