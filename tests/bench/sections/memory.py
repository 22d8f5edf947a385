"""Items held per MiB of peak resident memory, and what a change of value size does."""
import math
from functools import partial

from driver.before import BUILDS, NO_WORSE, judge_against_before, with_second_before
from driver.load import KEY_SIZE, Options, alternate, count_held, fill, generate
from driver.results import Metric, Row, Section
from driver.servers import Server, Shape, running
from driver.settings import MIB, Settings, progress

DENSITY = Metric("Items per MiB of peak resident memory", lower_is_better=False)
HELD = Metric("Items that can be read back", lower_is_better=False)
PEAK = Metric("Peak resident memory, in MiB", decimals=1)
PASSES = 5
WRITTEN = Metric("Share of a new working set held after it is written once, in percent",
                 baseline="", decimals=2)
SETTLED = Metric(f"The same after {PASSES} more passes of get, and set on a miss",
                 baseline="", decimals=2)

SHAPE = Shape(memory=256)
MIXED_SIZES: Options = {"size": 50, "max_size": 4000}


def overfilling(sizes: Options) -> Options:
    """1.5 times the limit, even if an item cost only 16 bytes beyond its key and value."""
    low, high = int(sizes["size"]), int(sizes.get("max_size", 0))
    mean_size = (high - low) / math.log(high / low) if high else low
    count = int(1.5 * SHAPE.memory * MIB / (16 + KEY_SIZE + mean_size))
    return sizes | {"keys": count, "lossy": 1}


def record_density(settings: Settings, server: Server, items: Options, row: Row,
                   column: str) -> None:
    fill(settings, server, items)
    held, peak = count_held(settings, server, items), server.peak_mib()
    progress(f"  {column:<16}{held:12,} items in {peak:.1f} MiB")
    row.record(DENSITY, column, held / peak)
    row.record(HELD, column, held)
    row.record(PEAK, column, peak)


def measure_density(sizes: Options, target: float, settings: Settings, row: Row) -> None:
    items = overfilling(sizes)
    names = with_second_before(settings.among("memcached", "pogocache", "larder"))
    turns = list(alternate(names, settings.rounds or 1))
    if "before" in names and not settings.rounds:
        # One round would say too little about the earlier build's noise.
        turns += alternate([name for name in names if name in BUILDS], 2)
    for _, name in turns:
        with running(settings, name, SHAPE) as server:
            record_density(settings, server, items, row, name)
    row.judge_ratio("items per MiB", DENSITY, target)
    judge_against_before(row, "items per MiB", DENSITY, NO_WORSE)


def measure_shift(old_size: int, new_size: int, count: int, settings: Settings, row: Row) -> None:
    old = overfilling({"size": old_size})
    new: Options = {"first": old["keys"], "keys": count, "size": new_size, "lossy": 1}
    passes: Options = {**new, "workload": "aside", "sequential": 1, "depth": 64,
                       "count": PASSES * count}
    for _, name in alternate(settings.among("memcached", "larder"), settings.rounds or 1):
        with running(settings, name, SHAPE) as server:
            fill(settings, server, old)
            fill(settings, server, new)
            row.record(WRITTEN, name, 100 * count_held(settings, server, new) / count)
            generate(settings, server, passes)
            row.record(SETTLED, name, 100 * count_held(settings, server, new) / count)
            row.record(PEAK, name, server.peak_mib())
    share = row[SETTLED].median("larder")
    row.judge("items of the new working set not held",
              None if share is None else round(count * (1 - share / 100)), "exactly", 0)


SECTION = Section("memory", {
    "32": partial(measure_density, {"size": 32}, 1.30),
    "100": partial(measure_density, {"size": 100}, 1.20),
    "273": partial(measure_density, {"size": 273}, 1.12),
    "50-4000": partial(measure_density, MIXED_SIZES, 1.03),
    "shift-100-to-4000": partial(measure_shift, 100, 4000, 20_000),
    "shift-4000-to-100": partial(measure_shift, 4000, 100, 200_000),
})
