"""The real core's hit ratio on traces, at a capacity in entries, beside the reference figures."""
import csv
from functools import partial
from statistics import mean

from driver.load import output_of, read_trace
from driver.results import Metric, Row, Section
from driver.settings import BenchError, Settings, progress

HIT_RATIO = Metric("Hit ratio, in percent; the columns after larder's come with the traces",
                   lower_is_better=False, baseline="", decimals=2)
TRACES = ("web07", "orm-busy", "w106", "sprite", "multi2", "loop", "gcc", "corda", "shift")
# Each column's policy and clock.
VARIANTS = {"larder": ("tinylfu", "day"), "larder, clock stopped": ("tinylfu", "stopped"),
            "larder, lru": ("lru", "day")}
REFERENCES = {"LRU": "lru", "Guava": "guava", "S3-FIFO": "s3fifo",
              "Caffeine": "caffeine_2026_08", "optimum": "belady"}


def replay(settings: Settings, trace: str, variant: tuple[str, str],
           capacities: list[str]) -> dict[str, float]:
    output = output_of([settings.tools / "replay", *variant, *capacities],
                       read_trace(settings.trace_folder(), trace))
    ratios = {capacity: float(ratio) for capacity, ratio in map(str.split, output.splitlines())}
    if list(ratios) != capacities:
        raise BenchError(f"replay was asked for {capacities}, and printed {output!r}")
    return ratios


def measure(trace: str, settings: Settings, row: Row) -> None:
    path = settings.trace_folder() / "reference.tsv"
    cells = [cell for cell in csv.DictReader(path.read_text().splitlines(), delimiter="\t")
             if cell["trace"] == trace]
    if not cells:
        raise BenchError(f"{path} has no line for {trace}")
    capacities = [cell["capacity"] for cell in cells]
    for column, variant in VARIANTS.items():
        ratios = replay(settings, trace, variant, capacities)
        progress(f"  {column:<24}{ratios}")
        for capacity, ratio in ratios.items():
            row.record(HIT_RATIO, column, ratio, case=capacity)
    for cell in cells:
        for column, heading in REFERENCES.items():
            row.record(HIT_RATIO, column, float(cell[heading]), case=cell["capacity"])


def summarize(rows: list[Row], summary: Row) -> None:
    cells = [series.samples for row in rows for series in row.series]
    for column in cells[0]:
        summary.record(HIT_RATIO, column, mean(cell[column][0] for cell in cells))
    summary.judge(f"mean hit ratio of {len(cells)} cells", summary[HIT_RATIO].median("larder"),
                  "at least", 66.5)
    summary.judge("points below LRU in the worst cell",
                  max(cell["LRU"][0] - cell["larder"][0] for cell in cells), "at most", 2)


SECTION = Section("hits", {trace: partial(measure, trace) for trace in TRACES}, summarize)
