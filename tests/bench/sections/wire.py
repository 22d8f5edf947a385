"""Misses over the wire at equal -m: get, and set on a miss, with a fixed size for each key."""
from functools import partial
from statistics import mean

from driver.load import Options, alternate, generate, read_trace
from driver.results import Metric, Row, Section
from driver.servers import Shape, running
from driver.settings import Settings, progress

from .memory import MIXED_SIZES, PEAK

MISSES = Metric("Miss ratio, in percent", decimals=3)
# A set is late by under 256 requests, which is less than 1% of the items that any cell holds.
# Memcached orders its items by the clock too, so its misses vary by 2% with the replay's speed.
REPLAY: Options = {"workload": "aside", "trace": "-", "depth": 4, "multiget": 64, "lossy": 1}
CELLS: dict[int, Options] = {16: {"size": 273}, 32: MIXED_SIZES, 64: MIXED_SIZES}


def larder_percent(row: Row) -> float | None:
    """Larder's misses as a percentage of memcached's."""
    ratio = row[MISSES].ratio("larder")
    return None if ratio is None else 100 / ratio


def measure(trace: str, memory: int, settings: Settings, row: Row) -> None:
    keys = read_trace(settings.trace_folder(), trace)
    for _, name in alternate(settings.among("memcached", "larder"), settings.rounds or 1):
        with running(settings, name, Shape(memory=memory)) as server:
            outcome = generate(settings, server, REPLAY | CELLS[memory], keys)
            row.record(MISSES, name, 100 * outcome.misses / outcome.operations)
            row.record(PEAK, name, server.peak_mib())
        progress(f"  {name:<10}{outcome.misses:10,} misses in {outcome.operations:,} requests")
    row.judge("misses, in percent of memcached's", larder_percent(row), "under", 100)


def summarize(rows: list[Row], summary: Row) -> None:
    for column in rows[0][MISSES].samples:
        summary.record(MISSES, column, mean(row[MISSES].median(column) or 0 for row in rows))
    shares = [share for row in rows if (share := larder_percent(row)) is not None]
    summary.judge("percent fewer misses than memcached, mean of the cells",
                  100 - mean(shares) if shares else None, "at least", 10)


SECTION = Section("wire", {f"{trace}-{memory}m": partial(measure, trace, memory)
                           for trace in ("w106", "orm-busy") for memory in CELLS}, summarize)
